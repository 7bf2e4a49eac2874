//! Spaces that move between two groups all the time.

use std::process::Command;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, Mutex};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use fastrand::Rng;

use crate::fleet::Fleet;
use crate::site::{self, Process};

/// Those of the workload and the witness.
const SPACES: [&str; 2] = ["default", "witness"];

#[derive(Default)]
struct Orders {
    /// For each space, the command for each group. Members' addresses change, so these do too.
    commands: Mutex<Option<Vec<Command>>>,
    stop: AtomicBool,
    moves: AtomicU64,
}

pub struct Moving {
    orders: Arc<Orders>,
    thread: Option<JoinHandle<()>>,
}

impl Orders {
    fn carry_out(&self, mut random: Rng) {
        let mut commands = Vec::new();
        while !self.stop.load(SeqCst) {
            commands = self.commands.lock().unwrap().take().unwrap_or(commands);
            let (nth, a_while) =
                (random.usize(..commands.len()), Duration::from_millis(random.u64(..200)));
            // These sleeps wait for nothing. They only choose when a command dies, and when the next begins.
            if random.u8(..8) == 0 {
                let _killed = Process::start(&mut commands[nth]);
                thread::sleep(a_while / 4);
                continue;
            }
            let run = site::run(&mut commands[nth], b"");
            if run.err.contains("moved") {
                self.moves.fetch_add(1, SeqCst);
                thread::sleep(a_while);
            }
        }
    }
}

impl Moving {
    pub fn start(fleet: &Fleet, random: Rng) -> Self {
        let mut moving = Self { orders: Arc::default(), thread: None };
        moving.follow(fleet);
        let orders = Arc::clone(&moving.orders);
        moving.thread = Some(thread::spawn(move || orders.carry_out(random)));
        moving
    }

    /// From now on it names the nodes that `fleet` has now.
    pub fn follow(&self, fleet: &Fleet) {
        let of_space =
            |space| ["home", "east"].map(|to| fleet.command(&["space", "move", space, to]));
        *self.orders.commands.lock().unwrap() =
            Some(SPACES.into_iter().flat_map(of_space).collect());
    }

    /// How many moves have succeeded.
    pub fn moves(&self) -> u64 {
        self.orders.moves.load(SeqCst)
    }
}

impl Drop for Moving {
    fn drop(&mut self) {
        self.orders.stop.store(true, SeqCst);
        self.thread.take().map(JoinHandle::join);
    }
}
