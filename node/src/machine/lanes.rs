//! Each space's queue of jobs, and whose turn it is.
//!
//! A space leaves its lane for one job at a time, so the machine is free for others meanwhile.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use tuplespace_core::engine::Time;

use super::snapshot::Copy;
use super::space::{Order, Space, Summary};

/// Never used twice, as a name can be.
pub(super) type LaneId = u64;

pub(super) enum Job {
    Order(Time, Order),
    /// Changes nothing that a reply depends on.
    Visit(Box<dyn FnOnce(&mut Space) + Send>),
    /// Nor does this, which goes to the back of an open lane after each slice.
    Copy(Box<Copy>),
}

struct Lane {
    /// `None` while it is out.
    space: Option<Box<Space>>,
    jobs: VecDeque<Job>,
    /// How many orders are queued or under way.
    orders: usize,
    /// As of its last job.
    summary: Summary,
    /// Its entry among the deadlines.
    deadline: Time,
    is_closed: bool,
}

#[derive(Default)]
pub(super) struct Lanes {
    lanes: BTreeMap<LaneId, Lane>,
    last_id: LaneId,
    /// Those whose space is in, and has a job.
    ready: VecDeque<LaneId>,
    /// Those that have orders.
    behind: BTreeSet<LaneId>,
    deadlines: BTreeSet<(Time, LaneId)>,
    /// The weight of the requests in all orders.
    backlog: u64,
}

/// A space that is out for one job.
pub(super) struct Shift {
    pub lane: LaneId,
    pub space: Box<Space>,
    job: Option<Job>,
    /// If the job is an order.
    weight: Option<u64>,
    summary: Summary,
}

impl Shift {
    pub(super) fn run(&mut self) {
        self.space.size_caches();
        match self.job.take() {
            Some(Job::Order(now, order)) => self.space.obey(now, order),
            Some(Job::Visit(visit)) => visit(&mut self.space),
            Some(Job::Copy(copy)) => self.job = copy.advance(&mut self.space).map(Job::Copy),
            None => {}
        }
        self.summary = self.space.summarize();
    }
}

impl Lanes {
    pub(super) fn open(&mut self, mut space: Space) -> LaneId {
        self.last_id += 1;
        let (id, summary) = (self.last_id, space.summarize());
        let (space, jobs, deadline) = (Some(Box::new(space)), VecDeque::new(), Time::NEVER);
        self.lanes.insert(id, Lane { space, jobs, orders: 0, summary, deadline, is_closed: false });
        self.set_deadline(id, summary.deadline);
        id
    }

    /// It goes once it has done its jobs.
    pub(super) fn close(&mut self, id: LaneId) {
        self.set_deadline(id, Time::NEVER);
        let Some(lane) = self.lanes.get_mut(&id) else { return };
        lane.is_closed = true;
        if lane.space.is_some() && lane.jobs.is_empty() {
            self.lanes.remove(&id);
        }
    }

    pub(super) fn order(&mut self, id: LaneId, now: Time, order: Order) {
        self.push(id, Job::Order(now, order));
    }

    pub(super) fn push(&mut self, id: LaneId, job: Job) {
        let Some(lane) = self.lanes.get_mut(&id) else { return };
        if let Job::Order(_, order) = &job {
            lane.orders += 1;
            self.backlog += order.weight();
            self.behind.insert(id);
        }
        if lane.space.is_some() && lane.jobs.is_empty() {
            self.ready.push_back(id);
        }
        lane.jobs.push_back(job);
    }

    /// Tells the time to every lane but one that may have something due. For one that is behind there
    /// is no knowing, and no harm.
    pub(super) fn advance(&mut self, now: Time, except: Option<LaneId>) {
        let due = self.deadlines.iter().take_while(|(deadline, _)| *deadline <= now);
        let mut ids = BTreeSet::from_iter(due.map(|(_, id)| *id));
        ids.extend(&self.behind);
        for id in ids.into_iter().filter(|id| Some(*id) != except) {
            self.set_deadline(id, Time::NEVER);
            self.order(id, now, Order::Advance);
        }
    }

    /// A lane that is behind may have an earlier one, which it reports after its next job.
    pub(super) fn next_deadline(&self) -> Time {
        self.deadlines.first().map_or(Time::NEVER, |first| first.0)
    }

    fn set_deadline(&mut self, id: LaneId, deadline: Time) {
        let Some(lane) = self.lanes.get_mut(&id).filter(|lane| lane.deadline != deadline) else {
            return;
        };
        self.deadlines.remove(&(lane.deadline, id));
        self.deadlines.extend((deadline != Time::NEVER).then_some((deadline, id)));
        lane.deadline = deadline;
    }

    pub(super) fn summary(&self, id: LaneId) -> Option<&Summary> {
        Some(&self.lanes.get(&id)?.summary)
    }

    /// Its summary, unless it is behind.
    pub(super) fn settled(&self, id: LaneId) -> Option<Summary> {
        self.summary(id).copied().filter(|_| !self.behind.contains(&id))
    }

    pub(super) fn are_settled(&self) -> bool {
        self.behind.is_empty()
    }

    pub(super) fn backlog(&self) -> u64 {
        self.backlog
    }

    pub(super) fn has_ready(&self) -> bool {
        !self.ready.is_empty()
    }

    /// The lanes take turns, with one job each.
    pub(super) fn check_out(&mut self) -> Option<Shift> {
        let id = self.ready.pop_front()?;
        let lane = self.lanes.get_mut(&id)?;
        let (space, job) = (lane.space.take()?, lane.jobs.pop_front());
        let weight =
            if let Some(Job::Order(_, order)) = &job { Some(order.weight()) } else { None };
        Some(Shift { lane: id, space, job, weight, summary: lane.summary })
    }

    pub(super) fn check_in(
        &mut self,
        Shift { lane: id, space, job, weight, summary }: Shift,
    ) -> Summary {
        let Some(lane) = self.lanes.get_mut(&id) else { return summary };
        (lane.space, lane.summary) = (Some(space), summary);
        match job {
            // The last order of a closed lane may free the tuples that are being copied.
            Some(unfinished) if lane.is_closed => lane.jobs.push_front(unfinished),
            job => lane.jobs.extend(job),
        }
        if let Some(weight) = weight {
            self.backlog -= weight;
            lane.orders -= 1;
        }
        if lane.orders == 0 {
            self.behind.remove(&id);
        }
        if lane.jobs.is_empty() {
            lane.jobs.shrink_to(16);
        } else {
            self.ready.push_back(id);
        }
        // What is due by the time of a queued order needs no further batch.
        let is_covered =
            matches!(lane.jobs.back(), Some(Job::Order(told, _)) if summary.deadline <= *told);
        if lane.is_closed {
            self.close(id);
        } else {
            self.set_deadline(id, if is_covered { Time::NEVER } else { summary.deadline });
        }
        summary
    }
}
