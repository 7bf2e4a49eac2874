//! Each of six peers has a number, and all must learn the least and the greatest. Three patterns of
//! messages do it: through a centre, from all to all, and round a ring.

mod parties;
mod place;

use tuplespace::{Result, Space, Wait, template, tuple};

const NUMBERS: [i64; 6] = [14, 3, 27, 9, 41, 12];
const N: i64 = NUMBERS.len() as i64;

struct Peer<'a> {
    space: &'a Space,
    me: i64,
    /// The least and the greatest that it has heard of.
    known: (i64, i64),
    sent: i64,
}

impl Peer<'_> {
    fn send(&mut self, to: i64) -> Result<()> {
        self.sent += 1;
        self.space.out(tuple!["extremes", to, self.known]).wait()
    }

    fn receive(&mut self) -> Result<()> {
        let (least, greatest) = self.space.in_(template!["extremes", self.me, _]).wait()?.get(2)?;
        self.known = (self.known.0.min(least), self.known.1.max(greatest));
        Ok(())
    }
}

fn central(peer: &mut Peer) -> Result<()> {
    if peer.me > 0 {
        peer.send(0)?;
        return peer.receive();
    }
    (1..N).try_for_each(|_| peer.receive())?;
    (1..N).try_for_each(|other| peer.send(other))
}

fn symmetric(peer: &mut Peer) -> Result<()> {
    (1..N).try_for_each(|offset| peer.send((peer.me + offset) % N))?;
    (1..N).try_for_each(|_| peer.receive())
}

/// The message gathers for n − 1 hops, and tells for n − 1 more.
fn ring(peer: &mut Peer) -> Result<()> {
    let last_hop = 2 * (N - 1);
    for hop in [peer.me, peer.me + N] {
        if (1..=last_hop).contains(&hop) {
            peer.receive()?;
        }
        if hop < last_hop {
            peer.send((peer.me + 1) % N)?;
        }
    }
    Ok(())
}

type Pattern = fn(&mut Peer) -> Result<()>;
const PATTERNS: [(&str, Pattern); 3] =
    [("central", central), ("symmetric", symmetric), ("ring", ring)];

/// Returns what each peer knows in the end, and the number of messages.
fn run(space: &Space, pattern: Pattern) -> Result<(Vec<(i64, i64)>, i64)> {
    let peers = parties::together(space, N, |me| {
        let mine = NUMBERS[me as usize];
        let mut peer = Peer { space, me, known: (mine, mine), sent: 0 };
        pattern(&mut peer).map(|()| peer)
    })?;
    Ok((peers.iter().map(|peer| peer.known).collect(), peers.iter().map(|peer| peer.sent).sum()))
}

fn main() -> Result<()> {
    let space = place::from_arguments();
    println!("the peers have {NUMBERS:?}");
    for (name, pattern) in PATTERNS {
        let (known, messages) = run(&space, pattern)?;
        println!("{name:>9}: {messages} messages, and they know {known:?}");
    }
    Ok(())
}

#[test]
fn all_learn_the_same_for_the_known_numbers_of_messages() {
    let expected = [2 * (N - 1), N * (N - 1), 2 * (N - 1)].map(|sent| (vec![(3, 41); 6], sent));
    place::on_each_kind(|space| {
        assert_eq!(PATTERNS.map(|pattern| run(space, pattern.1).unwrap()), expected)
    });
}
