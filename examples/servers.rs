//! Three replicas serve one service, and clients never know which answers. One replica dies in the
//! middle of a call. Its call goes to another, and every request is still entered once in the ledger.

mod parties;
mod place;

use parties::{both, together};
use tuplespace::patterns::rpc::Service;
use tuplespace::{Error, Result, Space, Tuple, Wait, template, tuple};

const REQUESTS: i64 = 8;

fn replica(service: &Service, me: i64) -> Result<()> {
    loop {
        let call = match service.accept(template!["square", ?i64]).wait() {
            Err(Error::Removed(_)) => return Ok(()),
            other => other?,
        };
        let n: i64 = call.arguments().get(1)?;
        if n == 3 && call.attempt() == 1 {
            println!("replica {me} dies with request {n} in hand");
            return Ok(());
        }
        // The entry and the reply are one step, so there is both or neither.
        let entry = tuple!["ledger", n, me, call.attempt()];
        call.reply_with((n * n,), |step| step.put(entry)).wait()?;
    }
}

/// Returns the replies and the ledger.
fn run(space: &Space) -> Result<(Vec<i64>, Vec<Tuple>)> {
    let service = Service::open(space, "squares").wait()?;
    let clients = || {
        let replies = together(space, REQUESTS, |n| service.call(("square", n)).wait()?.get(0))?;
        service.remove().wait().map(|()| replies)
    };
    let (replies, _) = both(space, clients, || together(space, 3, |me| replica(&service, me)))?;
    let ledger = space.take_up_to(template!["ledger", _, _, _], usize::MAX).wait()?;
    Ok((replies, ledger))
}

fn main() -> Result<()> {
    let (replies, ledger) = run(&place::from_arguments())?;
    for entry in ledger {
        let (_, n, replica, attempt): (&str, usize, i64, i64) = entry.unpack()?;
        println!("{n}² = {:2}, by replica {replica} on attempt {attempt}", replies[n]);
    }
    Ok(())
}

#[test]
fn each_request_is_served_once() {
    place::on_each_kind(|space| {
        let (replies, mut ledger) = run(space).unwrap();
        ledger.sort();
        assert_eq!(replies, [0, 1, 4, 9, 16, 25, 36, 49]);
        assert!(ledger.iter().map(|entry| entry.get::<i64>(1).unwrap()).eq(0..REQUESTS));
        assert_eq!(ledger[3].get(3), Ok(2));
    });
}
