//! Four clerks pay into one account. Each reads the balance and writes it back under a mutex, and
//! the write is a step that happens only while the clerk still holds the lock.

mod parties;
mod place;

use tuplespace::patterns::mutex::Mutex;
use tuplespace::{Result, Space, Step, Wait, template, tuple};

fn pay_in(space: &Space, mutex: &Mutex, clerk: i64) -> Result<()> {
    let guard = mutex.lock().wait()?;
    let balance: i64 = space.rd(template!["balance", _]).wait()?.get(1)?;
    let write = Step::new().holding(&guard).clear(template!["balance", _]);
    space.step(write.put(tuple!["balance", balance + 10])).wait()?;
    println!("clerk {clerk}, with fence {}, makes it {}", guard.fence(), balance + 10);
    Ok(())
}

/// Returns the balance in the end.
fn run(space: &Space) -> Result<i64> {
    let mutex = &Mutex::open(space, "account").wait()?;
    space.out(tuple!["balance", 0]).wait()?;
    parties::together(space, 4, |clerk| (0..3).try_for_each(|_| pay_in(space, mutex, clerk)))?;
    mutex.remove().wait()?;
    space.in_(template!["balance", _]).wait()?.get(1)
}

fn main() -> Result<()> {
    println!("the balance is {}", run(&place::from_arguments())?);
    Ok(())
}

#[test]
fn no_payment_is_lost() {
    place::on_each_kind(|space| {
        assert_eq!(run(space), Ok(120));
    });
}
