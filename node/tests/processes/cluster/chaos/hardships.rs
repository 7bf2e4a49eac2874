//! Things that a cluster must live with, and without an election.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use fastrand::Rng;
use tuplespace::{Result, Space, Template, Wait, template, tuple};

use crate::cluster::hosts::{FAST, Speed};
use crate::fleet::{Fleet, IDS};
use crate::relay::Weather;
use crate::site::start;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Hardship {
    /// The milliseconds of a sync, on a follower.
    SlowDisk(u32),
    SlowDisks(u32),
    /// Each node's megabits a second.
    CappedLinks(u32),
    /// The milliseconds of a round trip.
    Distance(u32),
    /// The bytes of each tuple.
    Payloads(usize),
    Flood,
    SlowLookups,
    FailingLookups,
}

/// A client that does one thing again and again.
pub struct Neighbour {
    stop: Arc<AtomicBool>,
    rounds: Arc<AtomicU64>,
    thread: JoinHandle<Result<()>>,
}

impl Hardship {
    pub fn one_of_each(random: &mut Rng) -> [Self; 8] {
        [
            Self::SlowDisk(random.u32(10..=100)),
            Self::SlowDisks(random.u32(10..=50)),
            Self::CappedLinks(random.choice([10, 30, 100]).unwrap()),
            Self::Distance(random.u32(20..=80)),
            Self::Payloads(random.usize(1_000_000..=8_000_000)),
            Self::Flood,
            Self::SlowLookups,
            Self::FailingLookups,
        ]
    }

    pub fn slows_each_call(self) -> bool {
        !matches!(self, Self::SlowLookups | Self::FailingLookups)
    }

    pub fn begin(self, fleet: &mut Fleet) -> Option<Neighbour> {
        let set_lookups =
            |speed| fleet.up().iter().for_each(|id| fleet.host(*id).set_lookups(speed));
        match self {
            Self::SlowDisk(millis) => fleet.host(fleet.follower()).set_disk(Speed::Millis(millis)),
            Self::SlowDisks(millis) => fleet.set_disks(Speed::Millis(millis)),
            Self::CappedLinks(megabits) => {
                let capped = Weather { megabits: Some(megabits), ..fleet.weather() };
                fleet.set_weather(capped, Weather::CLEAR);
            }
            Self::Distance(millis) => {
                let latency = Duration::from_millis(millis.into()) / 2;
                fleet.set_weather(Weather { latency, ..fleet.weather() }, Weather::CLEAR);
            }
            Self::Payloads(bytes) => {
                return Some(Neighbour::start(fleet, "payloads", move |space, round| {
                    let sent = tuple![vec![round as u8; bytes]];
                    space.out(sent.clone()).wait()?;
                    assert!(space.take_up_to(Template::any(), 2).wait()? == [sent]);
                    Ok(())
                }));
            }
            Self::Flood => return Some(Neighbour::start(fleet, "flood", flood)),
            Self::SlowLookups => set_lookups(Speed::Millis(1200)),
            Self::FailingLookups => set_lookups(Speed::Never),
        }
        None
    }

    pub fn end_all(fleet: &mut Fleet) {
        fleet.heal();
        for host in IDS.map(|id| fleet.host(id)) {
            host.set_disk(FAST);
            host.set_lookups(FAST);
        }
    }
}

fn flood(space: &Space, round: u64) -> Result<()> {
    const AT_ONCE: usize = 1000;
    let puts = Vec::from_iter((0..AT_ONCE).map(|n| start(space.out(tuple!["t", format!("{n}")]))));
    let searches =
        (0..50).map(|n| format!(r#"("t", /^x{round}y{n}/)"#).parse::<Template>().unwrap());
    let searches = Vec::from_iter(searches.map(|template| start(space.inp(template))));
    puts.into_iter().try_for_each(Wait::wait)?;
    searches.into_iter().try_for_each(|search| search.wait().map(drop))?;
    assert_eq!(space.take_up_to(template!["t", _], usize::MAX).wait()?.len(), AT_ONCE);
    Ok(())
}

impl Neighbour {
    fn start(
        fleet: &Fleet,
        name: &str,
        round: impl Fn(&Space, u64) -> Result<()> + Send + 'static,
    ) -> Self {
        let space = fleet.connect_to(&fleet.nodes()).space(name).wait().unwrap();
        let (stop, rounds) = (Arc::<AtomicBool>::default(), Arc::<AtomicU64>::default());
        let (stopped, done) = (Arc::clone(&stop), Arc::clone(&rounds));
        let thread = thread::spawn(move || {
            while !stopped.load(SeqCst) {
                round(&space, done.load(SeqCst))?;
                done.fetch_add(1, SeqCst);
            }
            Ok(())
        });
        Self { stop, rounds, thread }
    }

    pub fn has_had_a_round(&self) -> bool {
        self.rounds.load(SeqCst) > 0 || self.thread.is_finished()
    }

    pub fn finish(self) -> std::result::Result<(), String> {
        self.stop.store(true, SeqCst);
        self.thread.join().unwrap().map_err(|error| format!("a patient neighbour got {error:?}"))
    }
}
