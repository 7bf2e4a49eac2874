//! Six downloads share four connections. One crashes, and its connections come back. Each tells
//! the main thread through a plain `V` that it has ended.

mod place;

use std::thread;
use std::time::Duration;

use tuplespace::patterns::semaphore::Semaphore;
use tuplespace::patterns::signal::Signal;
use tuplespace::{Result, Space, Wait};

const DOWNLOADS: usize = 6;

fn download(space: &Space, number: usize) -> Result<()> {
    let connections = Semaphore::open(space, "connections", 4).wait()?;
    let permit = connections.acquire_many(1 + number % 3).wait()?;
    println!("download {number} holds {} of 4 connections", permit.count());
    if number == 2 {
        println!("download {number} crashes");
        std::panic::resume_unwind(Box::new("on purpose"));
    }
    space.sleep(Duration::from_millis(20)).wait()?;
    println!("download {number} is done");
    permit.release().wait()
}

/// Returns how many connections are free in the end.
fn run(space: &Space) -> Result<usize> {
    let ended = Signal::open(space, "ended", 0).wait()?;
    for number in 0..DOWNLOADS {
        let (space, ended) = (space.clone(), ended.clone());
        thread::spawn(move || {
            _ = thread::spawn(move || download(&space, number)).join();
            ended.v().wait()
        });
    }
    (0..DOWNLOADS).try_for_each(|_| ended.p().wait())?;

    let connections = Semaphore::open(space, "connections", 4).wait()?;
    let free = connections.available().wait()?;
    connections.remove().wait()?;
    ended.remove().wait()?;
    Ok(free)
}

fn main() -> Result<()> {
    println!("{} connections are free again", run(&place::from_arguments())?);
    Ok(())
}

#[test]
fn every_connection_comes_back() {
    place::on_each_kind(|space| {
        assert_eq!(run(space), Ok(4));
    });
}
