//! A cluster's state, as the tuples that `linda status` prints.

use std::time::Duration;

use tuplespace::{Error, Map, Result, Tuple, Value, tuple};

use super::Admin;
use crate::cluster::messages::{Order, Row, Survey};

const PATIENCE: Duration = Duration::from_secs(2);

pub(super) fn number(number: Option<u64>) -> Value {
    number.map(u64::cast_signed).into()
}

impl Admin {
    /// `("cluster", id, facts)`, and `("member", id, facts)` for each. None for a node in memory.
    ///
    /// Without a leader any node tells what it knows, and there are no lags or hashes.
    pub(super) async fn members(&self, hashes: bool) -> Result<Vec<Tuple>> {
        let ask =
            |needs_leader| self.ask::<Survey>(Order::Survey { needs_leader, hashes }, PATIENCE);
        let (answer, has_leader) = match ask(true).await {
            Err(Error::Unavailable(_)) => (ask(false).await?, false),
            other => (other?, true),
        };
        let Some((Survey { cluster, leader, term, audited, members }, _)) = answer else {
            return Ok(Vec::new());
        };
        let leader = leader.filter(|_| has_leader);
        let facts =
            [("leader", leader.map(u64::from)), ("term", Some(term)), ("hashed_at", audited)];
        let facts = Map::from_iter(facts.map(|(name, value)| (name, number(value))));
        let head = tuple!["cluster", cluster.map(|id| format!("{id:032x}")), facts];
        Ok([head].into_iter().chain(members.into_iter().map(|row| member(row, leader))).collect())
    }
}

fn member(Row { number: id, address, votes, about, lag, hash }: Row, leader: Option<u32>) -> Tuple {
    let role = if !votes {
        "learner"
    } else if leader == Some(id) {
        "leader"
    } else {
        "follower"
    };
    let facts = [
        ("address", address.into()),
        ("role", role.into()),
        ("lag", number(lag)),
        ("hash", hash.map(|hash| format!("{hash:016x}")).into()),
    ];
    let own_words = match about {
        Ok((version, applied)) => {
            vec![("applied", number(Some(applied))), ("version", version.into())]
        }
        Err(trouble) => vec![("trouble", trouble.into())],
    };
    tuple!["member", id, Map::from_iter(facts.into_iter().chain(own_words))]
}
