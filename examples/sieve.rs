//! The sieve of Eratosthenes as a pipeline that grows. Each stage is an `eval`: it keeps the first
//! number that it gets, passes on those that this does not divide, and then turns into its prime.

mod place;

use tuplespace::{BoxError, Result, Space, Tuple, Wait, template, tuple};

const BELOW: i64 = 1000;

/// The oldest match comes first, so the tuples for one stage are a stream. A null ends it.
fn next(space: &Space, stage: i64) -> Result<Option<i64>> {
    space.in_(template!["candidate", stage, _]).wait()?.get(2)
}

fn sift(space: Space, stage: i64) -> Result<Tuple, BoxError> {
    let Some(prime) = next(&space, stage)? else { return Ok(tuple!["prime", stage, None::<i64>]) };
    space.eval(move |space| sift(space, stage + 1)).wait()?;
    while let Some(number) = next(&space, stage)? {
        if number % prime != 0 {
            space.out(tuple!["candidate", stage + 1, number]).wait()?;
        }
    }
    space.out(tuple!["candidate", stage + 1, None::<i64>]).wait()?;
    Ok(tuple!["prime", stage, prime])
}

fn run(space: &Space) -> Result<Vec<i64>> {
    space.eval(|space| sift(space, 0)).wait()?;
    let numbers = (2..BELOW).map(Some).chain([None]);
    space.out_all(numbers.map(|number| ("candidate", 0, number))).wait()?;
    let prime = |stage| space.in_(template!["prime", stage, _]).wait()?.get::<Option<i64>>(2);
    (0..).map_while(|stage: i64| prime(stage).transpose()).collect()
}

fn main() -> Result<()> {
    let primes = run(&place::from_arguments())?;
    for line in primes.chunks(21) {
        println!("{}", String::from_iter(line.iter().map(|prime| format!("{prime:4}"))));
    }
    println!("{} primes below {BELOW}, each found by a stage of its own", primes.len());
    Ok(())
}

#[test]
fn there_are_168_primes_below_1000() {
    let primes = Vec::from_iter((2..BELOW).filter(|n| (2..*n).all(|divisor| n % divisor != 0)));
    assert_eq!(primes.len(), 168);
    place::on_each_kind(|space| assert_eq!(run(space).unwrap(), primes));
}
