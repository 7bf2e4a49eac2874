//! Things that break.

use std::time::Duration;

use rustix::process::Signal;

use crate::cluster::hosts::{FAST, Speed, YEAR};
use crate::fleet::{Fleet, IDS};
use crate::relay::Weather;
use crate::site::eventually;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Fault {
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
    HangDisk,
    HangAllDisks,
    Move,
    Expire,
}

impl Fault {
    pub const ALL: [Self; 17] = {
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
            HangDisk,
            HangAllDisks,
            Move,
            Expire,
        ]
    };

    /// Whether a majority stays healthy, and within the clients' reach.
    pub fn spares_a_majority(self) -> bool {
        !matches!(self, Self::KillAll | Self::LoseReplies | Self::HangAllDisks)
    }

    pub fn brings_a_new_name(self) -> bool {
        matches!(self, Self::Replace | Self::Move)
    }

    pub fn inflict(self, fleet: &mut Fleet, victim: u32) {
        let others = Vec::from_iter(fleet.up().into_iter().filter(|id| *id != victim));
        match self {
            Self::Kill => fleet.kill(victim),
            Self::Restart => fleet.stop(victim, Signal::TERM),
            Self::KillAll => fleet.restart_all(),
            Self::Pause => fleet.process(victim).signal(Signal::STOP),
            Self::Isolate => fleet.isolate(victim),
            Self::Deafen => others.iter().for_each(|other| fleet.cut(*other, victim)),
            Self::Mute => others.iter().for_each(|other| fleet.cut(victim, *other)),
            Self::CutOneLink => fleet.cut(victim, others[0]),
            Self::LosePackets => {
                let delay = Duration::from_millis(3);
                let stormy = |calm| Weather { loss: [0.1; 2], doubling: 0.1, delay, ..calm };
                fleet.set_weather(stormy(fleet.weather()), stormy(Weather::CLEAR));
            }
            Self::LoseReplies => {
                fleet.set_weather(fleet.weather(), Weather::NO_REPLIES);
                fleet.relays[&victim].set_once_reconnecting(Weather::CLEAR);
                fleet.set_weather(fleet.weather(), Weather::CLEAR);
            }
            Self::Transfer => fleet.order(&["cluster", "transfer"]),
            Self::Replace => {
                fleet.enlist(IDS.into_iter().find(|id| !fleet.up().contains(id)).unwrap());
                fleet.dismiss(victim);
            }
            Self::Wipe => {
                fleet.kill(victim);
                fleet.dismiss(victim);
            }
            Self::HangDisk => fleet.host(victim).set_disk(Speed::Never),
            Self::HangAllDisks => {
                fleet.set_disks(Speed::Never);
                eventually(|| {
                    let put = ["out", "()", "--ttl", "0s", "--lease", "1s", "--space", fleet.group];
                    fleet.run(&put).status != 0
                });
                fleet.set_disks(FAST);
            }
            Self::Move => {
                fleet.stop(victim, Signal::TERM);
                fleet.relocate(victim);
                fleet.boot(victim);
                fleet.order(&["cluster", "add", &victim.to_string(), &fleet.address(victim)]);
            }
            Self::Expire => {
                let expires = fleet.renew(victim, Duration::from_secs(3));
                fleet.process(victim).signal(Signal::HUP);
                eventually(|| expires.elapsed().is_ok());
            }
        }
    }

    /// Disks and links are left to the caller.
    pub fn mend(self, fleet: &mut Fleet, victim: u32) {
        match self {
            Self::Kill | Self::Restart => fleet.boot(victim),
            Self::Pause => fleet.process(victim).signal(Signal::CONT),
            Self::Replace => fleet.kill(victim),
            Self::Wipe => fleet.enlist(victim),
            Self::Expire => _ = fleet.renew(victim, YEAR),
            _ => {}
        }
    }
}
