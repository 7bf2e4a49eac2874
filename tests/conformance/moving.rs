//! Two groups of one node each, and a thread that keeps a space moving between them.

use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use tuplespace::{Limits, Space, Wait};
use tuplespace_node::admin::Admin;
use tuplespace_node::{Authority, Identity, LocalCluster, Role};

/// Moves the space until it is dropped. A move that fails makes the test fail.
pub struct Moving {
    stop: Option<mpsc::Sender<()>>,
    thread: Option<JoinHandle<()>>,
    _groups: [LocalCluster; 2],
}

/// Returns as the first move begins, so that even a short test meets one.
pub fn open(limits: &Limits, timeout: Duration) -> (Space, Moving) {
    let authority = Authority::generate().unwrap();
    let issue = |role| authority.issue(&Identity::new("test", role)).unwrap();
    let start =
        |()| LocalCluster::start(1, ([127, 0, 0, 1], 0), &issue(Role::Node), limits).unwrap();
    let groups = [(); 2].map(start);
    let admin = Admin::new(&groups[0].nodes(), Some(&issue(Role::Admin))).unwrap();
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    runtime.block_on(admin.add_group("east", &groups[1].nodes())).unwrap();
    let connect = Space::connect(groups[0].nodes()).credentials(issue(Role::Write));
    let space = connect.timeout(timeout).wait().unwrap();

    let ((stop, stopped), (begin, begun)) = (mpsc::channel(), mpsc::channel());
    let thread = thread::spawn(move || {
        for group in ["east", "home"].into_iter().cycle() {
            let began = Instant::now();
            runtime
                .block_on(admin.move_space("default", group, &mut |_| _ = begin.send(())))
                .unwrap();
            // The space rests for as long as it has moved, so that the test gets on at any speed.
            if stopped.recv_timeout(began.elapsed()) != Err(RecvTimeoutError::Timeout) {
                return;
            }
        }
    });
    begun.recv().unwrap();
    (space, Moving { stop: Some(stop), thread: Some(thread), _groups: groups })
}

impl Drop for Moving {
    fn drop(&mut self) {
        self.stop = None;
        let moved = self.thread.take().unwrap().join();
        assert!(moved.is_ok() || thread::panicking(), "a move has failed");
    }
}
