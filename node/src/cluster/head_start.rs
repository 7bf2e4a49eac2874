//! Sparing a new leader the search for where a follower's log ends.
//!
//! openraft bisects its whole log for that, with a round trip and up to eight entries at each step, and
//! commits nothing meanwhile. But a voter has said where its log ends.

use openraft::raft::{AppendEntriesRequest, VoteRequest, VoteResponse};

use crate::raft_types::{LogId, Types, Vote};

/// What a member was known to have when it voted.
pub(super) struct HeadStart {
    candidate: Vote,
    /// Both logs have this entry, and so all before it.
    shared: LogId,
    /// How far Raft has been led.
    confirmed: Option<LogId>,
}

impl HeadStart {
    pub(super) fn of(request: &VoteRequest<Types>, response: &VoteResponse<Types>) -> Option<Self> {
        let (own, shared) = request.last_log_id.zip(response.last_log_id)?;
        let is_shared = shared.leader_id == own.leader_id && shared.index <= own.index;
        (response.vote_granted && is_shared).then_some(Self {
            candidate: request.vote,
            shared,
            confirmed: None,
        })
    }

    /// Returns the entry before `request`, if that is an answer which takes the search further. Raft
    /// takes it for no sign of life, since it acknowledges none of the request's own entries, and
    /// commits nothing by it, since it is of an earlier term.
    ///
    /// Otherwise it drops those entries from the request that the member has.
    pub(super) fn shorten(&mut self, request: &mut AppendEntriesRequest<Types>) -> Option<LogId> {
        let (before, shared) = (request.prev_log_id, self.shared.index);
        let known = request.entries.partition_point(|entry| entry.log_id.index <= shared);
        if known == 0 || request.vote.leader_id != self.candidate.leader_id {
            return None;
        } else if before > self.confirmed {
            self.confirmed = before;
            return before;
        }
        request.prev_log_id = request.entries.drain(..known).next_back().map(|last| last.log_id);
        self.confirmed = request.prev_log_id;
        None
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::storage::tests::{batch, log_id};

    #[test]
    fn a_voter_gets_no_entry_that_it_has_and_the_search_always_gets_further() {
        let vote = Vote::new(3, 1.into());
        let head_start = |last| {
            let response = VoteResponse::new(vote, Some(last), true);
            HeadStart::of(&VoteRequest::new(vote, Some(log_id(100))), &response)
        };
        assert!(head_start(LogId::new(Vote::new(1, 1.into()).leader_id, 50)).is_none());

        let mut head_start = head_start(log_id(98)).unwrap();
        let mut probe = |before: u64| {
            let (prev_log_id, entries) = (Some(log_id(before)), (1..=8).map(|n| batch(before + n)));
            let entries = entries.collect();
            let mut request =
                AppendEntriesRequest { vote, prev_log_id, entries, leader_commit: None };
            let answer = head_start.shorten(&mut request).map(|id| id.index);
            (answer, request.prev_log_id.unwrap().index, request.entries.len())
        };
        assert_eq!([48, 72, 84].map(|before| probe(before).0), [48, 72, 84].map(Some));
        assert_eq!([84, 92, 100].map(probe), [(None, 92, 0), (None, 98, 2), (None, 100, 8)]);
    }
}
