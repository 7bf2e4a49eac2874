//! When to send heartbeats, and when to stand for election.
//!
//! openraft has one timeout for noticing a dead leader, for the answer to a vote, and for the lease in
//! which a follower refuses other candidates. The first must be short, and the second must outlast a
//! slow disk. So its timeout is long, its timers are off, and this module takes their place.
//!
//! No safety depends on any of this. Who may win an election is still openraft's decision, and reads
//! trust no lease.

use std::convert::Infallible;
use std::time::{Duration, Instant};

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use openraft::async_runtime::WatchReceiver;
use openraft::raft::{TransferLeaderRequest, VoteRequest, VoteResponse};
use tokio::time::sleep;
use tuplespace::BoxError;

use super::Cluster;
use super::timing::HEARTBEAT;
use crate::raft_types::{Membership, NodeId, Types, Vote};
use crate::threads::lock;

/// How often a follower looks whether it has heard from its leader.
const GLANCE: Duration = Duration::from_millis(50);

/// Followers stand one after the other, this far apart, so that they seldom contend.
const STAGGER: Duration = Duration::from_millis(100);

/// The longest pause between two pre-votes that come to nothing.
const MAX_RETRY: Duration = Duration::from_millis(500);

/// Elections that bring no leader get twice as long each, up to so many times.
const MAX_DOUBLINGS: u32 = 3;

fn is_majority(members: &Membership, counts: impl Fn(NodeId) -> bool) -> bool {
    let mut configs = members.get_joint_config().iter();
    configs.all(|voters| 2 * voters.iter().filter(|id| counts(**id)).count() > voters.len())
}

impl Cluster {
    /// Whether a majority has lately shown signs of life to this leader.
    pub(super) fn is_in_touch(&self) -> bool {
        let (links, time) = (&self.network.links, self.settings.timing.isolation());
        is_majority(&self.members(), |id| id == self.id || links.was_heard(id, time))
    }

    /// A leader must wait for this before it has Raft confirm it, since that sends heartbeats.
    pub(super) async fn until_in_touch(&self) {
        while self.raft.is_leader() && !self.is_in_touch() {
            sleep(GLANCE / 5).await;
        }
    }

    /// A leader without a majority sends none, or the few who hear it would never vote for another.
    pub(super) async fn send_heartbeats(&self) -> Result<Infallible, BoxError> {
        let mut was_in_touch = false;
        loop {
            was_in_touch &= self.raft.is_leader();
            self.role_when(|role| role.state.is_leader()).await?;
            let is_in_touch = self.is_in_touch();
            if std::mem::replace(&mut was_in_touch, is_in_touch) && !is_in_touch {
                self.hang_up_on_the_silent();
            }
            if is_in_touch || self.finds_a_majority().await {
                self.raft.trigger().heartbeat().await?;
            }
            sleep(HEARTBEAT).await;
        }
    }

    /// They may still hear this node, and QUIC would go on delivering old heartbeats to them.
    fn hang_up_on_the_silent(&self) {
        let (links, time) = (&self.network.links, self.settings.timing.isolation());
        self.members()
            .voter_ids()
            .filter(|id| !links.was_heard(*id, time))
            .for_each(|id| links.hang_up(id));
    }

    async fn finds_a_majority(&self) -> bool {
        let (members, mut found) = (self.members(), Vec::new());
        let asked = members.voter_ids().map(async |id| self.question(id, None).await.map(|_| id));
        let mut answers = FuturesUnordered::from_iter(asked);
        while let Some(answer) = answers.next().await {
            found.extend(answer);
            if is_majority(&members, |id| id == self.id || found.contains(&id)) {
                return true;
            }
        }
        false
    }

    /// Entries or a heartbeat have come from `leader`, who may have been deposed since.
    pub(super) fn note_leader(&self, leader: Vote) {
        if leader >= self.raft.metrics().borrow_watched().vote {
            *lock(&self.leader_heard_at) = Some(Instant::now());
        }
    }

    /// Stands for election whenever there is no word from a leader.
    pub(super) async fn watch_leader(&self) -> Result<Infallible, BoxError> {
        let (timeout, mut vote) = (self.settings.timing.election, self.current_vote().await?);
        let (mut heard_at, mut silence, mut elections) = (None, Duration::ZERO, 0);
        loop {
            let patience = match elections {
                0 if self.members().voter_ids().eq([self.id]) => Duration::ZERO,
                0 => timeout + self.stagger(),
                // The voters sync their votes, and then the winner syncs its victory.
                _ => {
                    let doubled = timeout * 2u32.pow(MAX_DOUBLINGS.min(elections - 1));
                    doubled + self.stagger() + 3 * self.disk.write_time()
                }
            };
            let mut pause = GLANCE;
            if silence >= patience && self.trouble().is_none() {
                let earlier = std::mem::replace(&mut vote, self.current_vote().await?);
                if vote == earlier {
                    self.stand(vote).await?;
                    pause = (silence / 8).clamp(GLANCE, MAX_RETRY);
                } else if !vote.committed {
                    (silence, elections) = (Duration::ZERO, elections + 1);
                }
            }
            let began = Instant::now();
            sleep(pause).await;
            // While this machine was too busy to wake us, the leader's may well have been too.
            silence += began.elapsed().min(2 * pause);
            let latest = *lock(&self.leader_heard_at);
            if std::mem::replace(&mut heard_at, latest) != latest || self.raft.is_leader() {
                (silence, elections) = (Duration::ZERO, 0);
                vote = self.metrics().vote;
            }
        }
    }

    /// The metrics show a vote only once it is synced. This waits for that.
    async fn current_vote(&self) -> Result<Vote, BoxError> {
        Ok(self.raft.with_raft_state(|state| *state.vote_ref()).await?)
    }

    /// The highest id goes first, since that wins a tie. But a slow disk goes last: it would still be
    /// syncing its own vote when another has won, and then unseat that one.
    fn stagger(&self) -> Duration {
        let metrics = self.metrics();
        let voters = metrics.membership_config.voter_ids();
        let ahead = voters.filter(|id| *id > self.id && Some(*id) != metrics.current_leader);
        STAGGER * ahead.count() as u32 + (2 * self.disk.write_time()).min(4 * STAGGER)
    }

    /// Asks for pre-votes, and for real ones if a majority would give them.
    async fn stand(&self, vote: Vote) -> Result<(), BoxError> {
        if vote.committed && vote.leader_id.node_id != self.id {
            // Only word of a hand-over ends the lease early. One to the leader itself does nothing else.
            let end_of_lease = TransferLeaderRequest::new(vote, vote.leader_id.node_id, None);
            _ = self.raft.handle_transfer_leader(end_of_lease).await?;
        }
        // A candidate may have asked for this node's vote during any of the waits before.
        if !self.is_electing() {
            self.raft.trigger().elect(true).await?;
        }
        Ok(())
    }

    /// Whether a candidate would only disturb a leader who is doing its work.
    fn has_a_leader(&self) -> bool {
        if self.raft.is_leader() {
            return self.is_in_touch() && !self.has_handed_over(self.metrics().vote);
        }
        self.is_recent(*lock(&self.leader_heard_at))
    }

    /// Whether this node has just taken part in an election. A rival for the next term would unseat the
    /// winner, whose first entry then keeps the rival from winning, and nobody would lead for two timeouts.
    fn is_electing(&self) -> bool {
        self.is_recent(*lock(&self.network.voted_at))
    }

    /// Less than the timeout ago, since a candidate may have missed the last heartbeat.
    fn is_recent(&self, event: Option<Instant>) -> bool {
        event.is_some_and(|at| at.elapsed() < self.settings.timing.election * 3 / 4)
    }

    fn refusal(&self) -> VoteResponse<Types> {
        VoteResponse::new(self.metrics().vote, None, false)
    }

    pub(super) async fn vote(
        &self,
        mut request: VoteRequest<Types>,
    ) -> Result<VoteResponse<Types>, BoxError> {
        if !request.leadership_transfer && self.has_a_leader() {
            return Ok(self.refusal());
        }
        self.network.note_vote();
        // This has openraft pass over its own lease, and over no other check.
        request.leadership_transfer = true;
        let response = self.raft.vote(request).await?;
        // On a slow disk, the first note is old by the time that the candidate gets its answer.
        if response.vote_granted {
            self.network.note_vote();
        }
        Ok(response)
    }

    /// A pre-vote binds nobody.
    pub(super) async fn pre_vote(
        &self,
        request: VoteRequest<Types>,
    ) -> Result<VoteResponse<Types>, BoxError> {
        if self.has_a_leader() {
            return Ok(self.refusal());
        }
        let (vote, last_log_id) = (request.vote, request.last_log_id);
        let mut response = self.raft.pre_vote(request).await?;
        // openraft's own test, without its lease.
        let is_fit = last_log_id >= response.last_log_id && vote >= response.vote;
        response.vote_granted = is_fit && !self.is_electing();
        Ok(response)
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;
    use std::net::UdpSocket;
    use std::pin::pin;
    use std::sync::Arc;

    use futures_util::FutureExt;
    use openraft::network::{NetVote, RPCOption};
    use tempfile::TempDir;

    use super::*;
    use crate::auth::{Authority, Identity, Keyring, Keys, Role};
    use crate::cluster::{Settings, Timing};
    use crate::machine::SharedMachine;
    use crate::memory::Memory;
    use crate::raft_types::Member;
    use crate::storage::tests::log_id;

    /// It runs no timers and dials nobody, and its timeout outlasts the test.
    async fn idle_node(data: &TempDir) -> Arc<Cluster> {
        let identity = Identity::new("node", Role::Node);
        let credentials = Authority::generate().unwrap().issue(&identity).unwrap();
        let machine = SharedMachine::new(Memory::unlimited());
        let keyring = Keyring::new(Keys::new(credentials, true).unwrap(), true, machine.revoked());
        let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
        let settings = Settings {
            data: data.path().into(),
            id: Some(1),
            address: socket.local_addr().unwrap().to_string(),
            peers: BTreeMap::new(),
            joins: true,
            has_socket: false,
            snapshot_after: 1 << 20,
            timing: Timing { election: Duration::from_secs(600) },
        };
        let endpoint = tuplespace_quic::endpoint(socket, None).unwrap();
        Cluster::open(settings, &endpoint, machine, keyring).await.unwrap()
    }

    fn request(term: u64, candidate: u64) -> VoteRequest<Types> {
        VoteRequest::new(Vote::new(term, candidate.into()), Some(log_id(100)))
    }

    #[tokio::test]
    async fn neither_a_candidate_nor_its_voter_backs_a_rival_for_the_next_term() {
        for is_candidate in [true, false] {
            let data = tempfile::tempdir().unwrap();
            let node = idle_node(&data).await;
            assert!(node.pre_vote(request(6, 2)).await.unwrap().vote_granted);
            if is_candidate {
                let mut voter = node.network.peer(3.into());
                voter.vote(request(5, 1), RPCOption::new(GLANCE)).await.unwrap_err();
            } else {
                assert!(node.vote(request(5, 3)).await.unwrap().vote_granted);
            }
            assert!(!node.pre_vote(request(6, 2)).await.unwrap().vote_granted);
            *lock(&node.network.voted_at) = None;
            assert!(node.pre_vote(request(6, 2)).await.unwrap().vote_granted);
            node.close().await;
        }
    }

    #[tokio::test]
    async fn a_voter_backs_no_rival_however_long_its_vote_took_to_sync() {
        let data = tempfile::tempdir().unwrap();
        let node = idle_node(&data).await;
        let mut voting = pin!(node.vote(request(5, 3)));
        assert!(voting.as_mut().now_or_never().is_none());
        assert!(lock(&node.network.voted_at).take().is_some());
        assert!(voting.await.unwrap().vote_granted);
        assert!(!node.pre_vote(request(6, 2)).await.unwrap().vote_granted);
        node.close().await;
    }

    #[tokio::test]
    async fn a_node_that_votes_just_as_its_patience_ends_does_not_stand() {
        let data = tempfile::tempdir().unwrap();
        let node = idle_node(&data).await;
        // As the only voter, it wins any pre-vote at once.
        let own = Member { address: node.settings.address.clone() };
        node.raft.initialize(BTreeMap::from([(node.id, own)])).await.unwrap();
        let (seen, mut rival) = (node.current_vote().await.unwrap(), request(5, 3));
        rival.leadership_transfer = true;
        assert!(node.vote(rival.clone()).await.unwrap().vote_granted);
        node.stand(seen).await.unwrap();
        assert_eq!(node.current_vote().await.unwrap(), rival.vote);
        *lock(&node.network.voted_at) = None;
        node.stand(rival.vote).await.unwrap();
        assert!(node.current_vote().await.unwrap() > rival.vote);
        node.close().await;
    }
}
