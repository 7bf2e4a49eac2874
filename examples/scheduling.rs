//! Two ways to choose who is next. A monitor gives a machine to the shortest job, by a ranked wait.
//! A bank's server pays out in arrival order, by what it accepts and when.

mod parties;
mod place;

use parties::{both, together};
use tuplespace::patterns::monitor::Monitor;
use tuplespace::patterns::rpc::Service;
use tuplespace::{Result, Space, Step, Template, Tuple, Wait, template, tuple};

/// Names and times, in order of arrival.
const JOBS: [(&str, i64); 5] = [("a", 30), ("b", 10), ("c", 20), ("d", 10), ("e", 5)];
const REQUESTS: [(&str, i64); 4] =
    [("withdraw", 300), ("withdraw", 200), ("deposit", 100), ("deposit", 250)];

/// Only to stage the scene: waits until `count` parties are in a queue, whose tuples
/// `docs/patterns.md` lists.
fn after(space: &Space, count: i64, queued: Template) -> Result<()> {
    space.step(Step::new().count(queued, count as usize..)).wait().map(drop)
}

fn request(space: &Space, machine: &Monitor, time: i64) -> Result<()> {
    let inside = machine.enter().wait()?;
    match space.inp(template!["free"]).wait()? {
        Some(_) => inside.exit().wait(),
        None => inside.wait_ranked("turn", time).wait()?.exit().wait(),
    }
}

fn release(space: &Space, machine: &Monitor) -> Result<()> {
    let inside = machine.enter().wait()?;
    // The machine passes straight to a waiter. It is free only if there is none.
    if !inside.signal("turn").wait()? {
        space.out(tuple!["free"]).wait()?;
    }
    Ok(())
}

/// The jobs arrive while the machine is busy. Returns the order in which they get it.
fn shortest_job_next(space: &Space) -> Result<Vec<String>> {
    let machine = Monitor::open(space, "machine").wait()?;
    let queued = |count| after(space, count, template!["monitor.waiter", _, "turn", _, _]);
    let job = |me| {
        let (name, time) = JOBS[me as usize];
        queued(me)?;
        request(space, &machine, time)?;
        space.out(tuple!["ran", name]).wait()?;
        release(space, &machine)
    };
    let all = JOBS.len() as i64;
    let present_user = || queued(all).and_then(|()| release(space, &machine));
    both(space, || together(space, all, job), present_user)?;
    machine.remove().wait()?;
    space.in_(template!["free"]).wait()?;
    JOBS.iter().map(|_| space.in_(template!["ran", _]).wait()?.get(1)).collect()
}

/// Returns the requests in the order in which they were served, each with the balance after it.
fn teller(bank: &Service, mut balance: i64) -> Result<Vec<(Tuple, i64)>> {
    // A withdrawal that must wait stays accepted, and until it is paid only deposits are.
    let (mut accepted, mut served) = (Vec::new(), Vec::new());
    while served.len() < REQUESTS.len() {
        let guard = if accepted.is_empty() { template![_, 0..] } else { template!["deposit", 0..] };
        accepted.push(bank.accept(guard).wait()?);
        while let Some(call) = accepted.pop() {
            let (kind, amount): (&str, i64) = call.arguments().unpack()?;
            let new_balance = if kind == "deposit" { balance + amount } else { balance - amount };
            if new_balance < 0 {
                accepted.push(call);
                break;
            }
            balance = new_balance;
            served.push((call.arguments().clone(), balance));
            call.reply((balance,)).wait()?;
        }
    }
    Ok(served)
}

fn savings_account(space: &Space) -> Result<Vec<(Tuple, i64)>> {
    let bank = Service::open(space, "bank").wait()?;
    let queued = |count| after(space, count, template!["rpc.caller", _, _]);
    let customer = |me| queued(me).and_then(|()| bank.call(REQUESTS[me as usize]).wait());
    let all = REQUESTS.len() as i64;
    let open_late = || queued(all).and_then(|()| teller(&bank, 200));
    let (_, served) = both(space, || together(space, all, customer), open_late)?;
    bank.remove().wait()?;
    Ok(served)
}

fn main() -> Result<()> {
    let space = place::from_arguments();
    println!("jobs arrive as {JOBS:?}\nand run as {:?}\n", shortest_job_next(&space)?);
    println!("with 200 in hand, requests arrive as {REQUESTS:?}");
    for (request, balance) in savings_account(&space)? {
        println!("{request} leaves {balance}");
    }
    Ok(())
}

#[test]
fn the_least_time_is_first_and_the_oldest_on_a_tie() {
    place::on_each_kind(|space| assert_eq!(shortest_job_next(space).unwrap().concat(), "ebdca"));
}

#[test]
fn a_waiting_300_holds_back_a_later_200() {
    let expected =
        [(2, 300), (0, 0), (3, 250), (1, 50)].map(|(n, left)| (REQUESTS[n].into(), left));
    place::on_each_kind(|space| assert_eq!(savings_account(space).unwrap(), expected));
}
