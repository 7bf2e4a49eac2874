//! The end of the log as Raft sees it, which is ahead of the disk.

use std::collections::VecDeque;
use std::ops::Range;

use openraft::LogState;
use raft_log::RaftLog;

use super::records::Records;
use crate::raft_types::{Entry, LogId, Types, Vote, size_of_payload};

/// Up to so much stays after it is synced, for the machine and the followers to read.
const KEPT_BYTES: u64 = 2 << 20;

pub(super) struct Tail {
    pub vote: Option<Vote>,
    purged: Option<LogId>,
    last: Option<LogId>,
    /// They end with `last`. All before them can be read from raft-log.
    entries: VecDeque<Entry>,
    bytes: u64,
    /// At most so many of them are not on disk.
    unsynced: usize,
}

fn next_index(id: Option<LogId>) -> u64 {
    id.map_or(0, |id| id.index + 1)
}

/// As many of the first entries as come to `enough` bytes.
pub(super) fn first_bytes<E>(
    entries: impl Iterator<Item = Result<Entry, E>>,
    enough: u64,
) -> Result<Vec<Entry>, E> {
    let (mut taken, mut bytes) = (Vec::new(), 0);
    for entry in entries {
        let entry = entry?;
        bytes += size_of_payload(&entry.payload);
        taken.push(entry);
        if bytes >= enough {
            break;
        }
    }
    Ok(taken)
}

impl Tail {
    pub(super) fn after(log: &RaftLog<Records>) -> Self {
        let state = log.log_state();
        Self {
            vote: state.vote().map(|vote| vote.0),
            purged: state.purged().map(|id| id.0),
            last: state.last().map(|id| id.0),
            entries: VecDeque::new(),
            bytes: 0,
            unsynced: 0,
        }
    }

    pub(super) fn state(&self) -> LogState<Types> {
        LogState { last_purged_log_id: self.purged, last_log_id: self.last }
    }

    /// Those of the whole log.
    pub(super) fn indexes(&self) -> Range<u64> {
        next_index(self.purged)..next_index(self.last)
    }

    /// The first `enough` bytes of `range`, or else the part of it that must come from the disk.
    pub(super) fn read(&self, range: Range<u64>, enough: u64) -> Result<Vec<Entry>, Range<u64>> {
        let held = self.indexes();
        let (start, end) = (range.start.max(held.start), range.end.min(held.end));
        let first = self.entries.front().map_or(held.end, |first| first.log_id.index);
        if start >= end {
            return Ok(Vec::new());
        } else if start < first {
            return Err(start..end.min(first));
        }
        let from_start = self.entries.range((start - first) as usize..);
        first_bytes(from_start.take((end - start) as usize).cloned().map(Ok), enough)
    }

    pub(super) fn append(&mut self, entries: &[Entry]) {
        for entry in entries {
            self.bytes += size_of_payload(&entry.payload);
            self.last = Some(entry.log_id);
            self.entries.push_back(entry.clone());
        }
        self.unsynced += entries.len();
    }

    /// Returns the first index that is gone, if any is.
    pub(super) fn truncate_after(&mut self, last: Option<LogId>) -> Option<u64> {
        let last = if next_index(last) < next_index(self.purged) { self.purged } else { last };
        let from = next_index(last);
        if from >= next_index(self.last) {
            return None;
        }
        while let Some(gone) = self.entries.pop_back_if(|entry| entry.log_id.index >= from) {
            self.bytes -= size_of_payload(&gone.payload);
        }
        self.last = last;
        Some(from)
    }

    pub(super) fn purge(&mut self, upto: LogId) {
        if upto.index < next_index(self.purged) {
            return;
        }
        (self.purged, self.last) = (Some(upto), self.last.max(Some(upto)));
        while let Some(gone) = self.entries.pop_front_if(|entry| entry.log_id.index <= upto.index) {
            self.bytes -= size_of_payload(&gone.payload);
        }
    }

    /// The oldest `count` of the unsynced entries are on disk.
    pub(super) fn synced(&mut self, count: usize) {
        self.unsynced -= count;
        while self.entries.len() > self.unsynced
            && self.bytes > KEPT_BYTES
            && let Some(gone) = self.entries.pop_front()
        {
            self.bytes -= size_of_payload(&gone.payload);
        }
    }
}
