//! What the system says of this process's memory.

use sysinfo::{Process, ProcessRefreshKind, ProcessesToUpdate, System};

pub(super) struct ThisProcess(System);

impl ThisProcess {
    pub(super) fn new() -> Option<Self> {
        System::new().ok().map(Self)
    }

    fn refreshed(&mut self) -> Option<&Process> {
        let pid = sysinfo::get_current_pid().ok()?;
        let memory = ProcessRefreshKind::nothing().without_tasks().with_memory();
        self.0.refresh_processes_specifics(ProcessesToUpdate::Some(&[pid]), false, memory);
        self.0.process(pid)
    }

    /// Zero if the system does not tell.
    pub(super) fn resident(&mut self) -> u64 {
        self.refreshed().map_or(0, Process::memory)
    }

    /// The least of the machine's memory and the limits of its control groups.
    pub(super) fn allowed(&mut self) -> Option<u64> {
        self.0.refresh_memory();
        let group =
            self.refreshed().and_then(Process::cgroup_limits).map(|group| group.total_memory);
        [self.0.total_memory()].into_iter().chain(group).filter(|bytes| *bytes > 0).min()
    }
}
