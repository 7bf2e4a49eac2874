//! Five philosophers share five forks, and need two to eat. The explorer tries every interleaving of
//! four sets of table manners, and those that cannot deadlock are then served a real dinner.

mod parties;
mod place;

use tuplespace::explore::{Explorer, Findings, Program};
use tuplespace::{Result, Space, Step, Tuple, Wait, template, tuple};

const PHILOSOPHERS: i64 = 5;

#[derive(Clone, Copy, Debug)]
enum Manners {
    /// Everybody takes the left fork, and then the right.
    Naive,
    /// So too, except that one starts with the right.
    Asymmetric,
    /// As the naive do, but only four may sit at a time.
    FourSeats,
    /// Both forks in one step, or neither.
    BothAtOnce,
}

const ALL: [Manners; 4] =
    [Manners::Naive, Manners::Asymmetric, Manners::FourSeats, Manners::BothAtOnce];

fn table(manners: Manners) -> Vec<Tuple> {
    let seats = if let Manners::FourSeats = manners { 4 } else { 0 };
    (0..PHILOSOPHERS).map(|n| tuple!["fork", n]).chain(vec![tuple!["seat"]; seats]).collect()
}

async fn eat(space: &Space, me: i64, manners: Manners) -> Result<()> {
    let (left, right) = (tuple!["fork", me], tuple!["fork", (me + 1) % PHILOSOPHERS]);
    let needs = match manners {
        Manners::Asymmetric if me == 0 => vec![right, left],
        Manners::FourSeats => vec![tuple!["seat"], left, right],
        _ => vec![left, right],
    };
    if let Manners::BothAtOnce = manners {
        space.step(needs.iter().fold(Step::new(), Step::take)).await?;
    } else {
        for thing in &needs {
            space.in_(thing).await?;
        }
    }
    space.out_all(needs).await
}

fn explore(manners: Manners) -> Findings {
    let philosopher = async move |space, me| Ok(eat(&space, me as i64, manners).await?);
    let program =
        Program::new().tuples(table(manners)).processes("p", PHILOSOPHERS as usize, philosopher);
    Explorer::new().explore(&program)
}

/// Returns how many meals were eaten.
fn dine(space: &Space, manners: Manners) -> Result<usize> {
    space.out_all(table(manners)).wait()?;
    let meals = parties::together(space, PHILOSOPHERS, |me| {
        (0..20).try_fold(0, |meals, _| eat(space, me, manners).wait().map(|()| meals + 1))
    })?;
    space.step(Step::new().clear(template!["fork", _]).clear(template!["seat"])).wait()?;
    Ok(meals.iter().sum())
}

fn main() -> Result<()> {
    let space = place::from_arguments();
    for manners in ALL {
        let findings = explore(manners);
        println!("{manners:?}: {findings}");
        if findings.is_verified() {
            println!("{} meals were eaten", dine(&space, manners)?);
        }
        println!();
    }
    Ok(())
}

#[test]
fn only_the_naive_deadlock() {
    use tuplespace::explore::Cause;

    let [naive, others @ ..] = ALL.map(explore);
    assert!(matches!(naive.failure().unwrap().cause(), Cause::Deadlock(all) if all.len() == 5));
    assert!(others.iter().all(Findings::is_verified), "{others:?}");
    place::on_each_kind(|space| {
        ALL[1..].iter().for_each(|manners| assert_eq!(dine(space, *manners), Ok(100)))
    });
}
