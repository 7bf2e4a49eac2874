//! What the explored programs share.

use std::time::Duration;

use tuplespace::explore::{Cause, Ending, Explorer, Program, State};
use tuplespace::{Error, FromValue, Lease, Result, Space, Template, Tuple, template, tuple};

pub const HOUR: Duration = Duration::from_secs(3600);

/// `None` if a timeout or a removal ended the wait.
pub fn granted<T>(outcome: Result<T>) -> Result<Option<T>> {
    match outcome {
        Err(Error::Timeout | Error::Removed(_)) => Ok(None),
        other => other.map(Some),
    }
}

/// What the process has returned, if it has, and that is a `T`.
pub fn returned<'a, T: FromValue<'a>>(state: &'a State, process: &str) -> Option<T> {
    let Ending::Returned(value) = state.ending(process)? else { return None };
    T::from_value(value).ok()
}

/// Shows `mark` to the invariants until the lease ends, as it does if the process dies.
pub async fn mark(space: &Space, mark: Tuple) -> Result<Lease> {
    let lease = space.lease().await?;
    space.out(mark).leased(&lease).await?;
    Ok(lease)
}

/// Reads the variable that is the tuple `(name, value)`, in one operation.
pub async fn read(space: &Space, name: &str) -> Result<i64> {
    space.rd(template![name, _]).await?.get(1)
}

/// Writes a variable in one operation, and returns its old value.
pub async fn write(space: &Space, name: &str, value: i64) -> Result<i64> {
    let swap = tuplespace::Step::new().take(template![name, _]).put(tuple![name, value]);
    space.step(swap).await?.tuples()[0].get(1)
}

pub async fn assert_empty(space: &Space) -> Result<()> {
    let report = space.inspect().await?;
    assert!(report.is_empty(), "{report:?} holds {:?}", space.read_all(Template::any()).await?);
    Ok(())
}

/// Every execution with one crash or cancellation anywhere, or none, must pass.
#[track_caller]
pub fn verify(program: &Program) {
    let findings = Explorer::new().faults(1).explore(program);
    println!("{findings}");
    assert!(findings.is_verified());
}

/// The failure that `explorer` must find, and that its schedule must bring back from text.
#[track_caller]
pub fn refute(explorer: Explorer, program: &Program) -> Cause {
    let findings = explorer.explore(program);
    println!("{findings}");
    let failure = findings.failure().expect("the bug was not found");
    let schedule: tuplespace::explore::Schedule = failure.schedule().to_string().parse().unwrap();
    assert_eq!(schedule.replay(program).unwrap().failure(), Some(failure));
    failure.cause().clone()
}

pub fn is_deadlock(cause: &Cause) -> bool {
    matches!(cause, Cause::Deadlock(_))
}
