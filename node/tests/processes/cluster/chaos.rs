//! The fault harness: one seeded fault after another, under load. `FAULTS` sets how many.

use std::env;
use std::time::Duration;

use rustix::process::Signal;

use super::workload::{Pace, Workload};
use crate::fleet::{Fleet, IDS, scale};
use crate::relay::Weather;
use crate::site::seed;

#[derive(Clone, Copy, Debug)]
enum Fault {
    Kill,
    Restart,
    KillAll,
    Pause,
    Isolate,
    Deafen,
    Mute,
    CutOneLink,
    LosePackets,
    LoseReplies,
    Transfer,
    Replace,
    Wipe,
}

const FAULTS: [Fault; 13] = {
    use Fault::*;
    [
        Kill,
        Restart,
        KillAll,
        Pause,
        Isolate,
        Deafen,
        Mute,
        CutOneLink,
        LosePackets,
        LoseReplies,
        Transfer,
        Replace,
        Wipe,
    ]
};

/// Brings a fault about, and mends it once `endure` has seen the clients get on in spite of it.
fn inflict(fleet: &mut Fleet, fault: Fault, victim: u32, endure: impl Fn()) {
    let others = Vec::from_iter(fleet.up().into_iter().filter(|id| *id != victim));
    match fault {
        Fault::Kill => fleet.kill(victim),
        Fault::Restart => fleet.stop(victim, Signal::TERM),
        Fault::KillAll => fleet.restart_all(),
        Fault::Pause => fleet.process(victim).signal(Signal::STOP),
        Fault::Isolate => fleet.isolate(victim),
        Fault::Deafen => others.iter().for_each(|other| fleet.cut(*other, victim)),
        Fault::Mute => others.iter().for_each(|other| fleet.cut(victim, *other)),
        Fault::CutOneLink => fleet.cut(victim, others[0]),
        Fault::LosePackets => {
            let stormy = Weather { loss: [0.1; 2], doubling: 0.1, delay: Duration::from_millis(3) };
            fleet.set_weather(stormy, stormy);
        }
        Fault::LoseReplies => {
            fleet.set_weather(Weather::CLEAR, Weather::NO_REPLIES);
            fleet.relays[&victim].set_once_reconnecting(Weather::CLEAR);
            fleet.heal();
        }
        Fault::Transfer => fleet.order(&["cluster", "transfer"]),
        Fault::Replace => {
            fleet.enlist(IDS.into_iter().find(|id| !fleet.up().contains(id)).unwrap());
            fleet.dismiss(victim);
        }
        Fault::Wipe => {
            fleet.kill(victim);
            fleet.dismiss(victim);
        }
    }
    endure();
    match fault {
        Fault::Kill | Fault::Restart => fleet.boot(victim),
        Fault::Pause => fleet.process(victim).signal(Signal::CONT),
        Fault::Replace => fleet.kill(victim),
        Fault::Wipe => fleet.enlist(victim),
        _ => fleet.heal(),
    }
}

fn run(mut fleet: Fleet, faults: &[Fault], pace: Pace) -> Result<String, String> {
    let (workload, mut random) =
        (Workload::start(&fleet, seed(), pace), fastrand::Rng::with_seed(seed()));
    for (number, fault) in faults.iter().enumerate() {
        // Asking who leads takes a moment, so without that a fault also hits a node that is recovering.
        let victim =
            if random.u8(..3) > 0 { fleet.leader() } else { random.choice(fleet.up()).unwrap() };
        println!("fault {number}: {fault:?} on node {victim}");
        let calls = random.u64(30..300);
        inflict(&mut fleet, *fault, victim, || workload.await_progress(calls));
    }
    workload.finish(&fleet)
}

#[test]
fn r1_r2_r6_nothing_is_lost_or_doubled_under_random_faults() {
    let count: usize = env::var("FAULTS").map_or(scale(4, 260), |count| count.parse().unwrap());
    let mut faults = FAULTS.repeat(count.div_ceil(FAULTS.len()));
    fastrand::Rng::with_seed(seed()).shuffle(&mut faults);
    faults.truncate(count);
    println!("{count} faults: {}", run(Fleet::compacting(), &faults, Pace::Mixed).unwrap());
}

#[test]
#[ignore = "long: `.ci/long full` runs it"]
fn the_harness_catches_nodes_that_forget_which_requests_they_have_had() {
    let fleet = Fleet::with(|serve, _| _ = serve.env("PLANTED_BUG", "1"));
    let verdict = run(fleet, &[Fault::LoseReplies; 6], Pace::Patient).unwrap_err();
    assert!(
        ["not linearizable", "doubled", "lost jobs"].iter().any(|it| verdict.contains(it)),
        "{verdict}"
    );
}
