//! The one-lane bridge. Cars that go the same way may share it. A steady stream northwards would
//! keep a southbound car waiting for ever, so cars queue at a gate, and only the first may drive on.

mod parties;
mod place;

use std::time::Duration;

use tuplespace::{Put, Result, Space, Step, Wait, template, tuple};

/// Which way each car goes. One arrives every tick, and a crossing takes three.
const CARS: [&str; 8] = ["north", "north", "south", "north", "north", "north", "south", "north"];
const TICK: Duration = Duration::from_millis(20);

/// Returns how long the car waited, and how many it met on the bridge.
async fn drive(space: &Space, car: usize) -> Result<(Duration, usize)> {
    let way = CARS[car];
    let oncoming = template!["on the bridge", if way == "north" { "south" } else { "north" }];
    space.sleep(TICK * car as u32).await?;
    let arrived = space.now();

    // The lease is the car's place on the bridge, which even a wreck gives up.
    let (place, gate) = (space.lease().await?, space.claim(template!["gate"]).await?);
    let me = Put::from(tuple!["on the bridge", way]).leased(&place);
    space.step(Step::new().absent(&oncoming).put(me)).await?;
    gate.release().await?;

    let waited = space.now() - arrived;
    space.sleep(3 * TICK).await?;
    Ok((waited, space.count(oncoming).await?))
}

fn run(space: &Space) -> Result<Vec<(Duration, usize)>> {
    space.out(tuple!["gate"]).wait()?;
    let trips =
        parties::together(space, CARS.len() as i64, |car| drive(space, car as usize).wait())?;
    space.in_(template!["gate"]).wait()?;
    Ok(trips)
}

fn main() -> Result<()> {
    println!("time runs to the right: . waits, and = crosses");
    for (car, (waited, met)) in run(&place::from_arguments())?.into_iter().enumerate() {
        let ticks = waited.div_duration_f64(TICK).round() as usize;
        let lane = format!("{}{}===", " ".repeat(car), ".".repeat(ticks));
        println!("{} {lane:20} waited {ticks} ticks, and met {met} oncoming cars", CARS[car]);
    }
    Ok(())
}

#[test]
fn no_car_meets_another() {
    place::on_each_kind(|space| assert!(run(space).unwrap().iter().all(|(_, met)| *met == 0)));
}

#[test]
fn the_gate_keeps_later_cars_from_starving_an_earlier_one() {
    use tuplespace::explore::{Ending, Explorer, Program};

    // With a gate for each, it is as if there were none.
    for (gates, ticks_waited) in [(1, 2), (CARS.len(), 8)] {
        let program = Program::new()
            .tuples(vec![tuple!["gate"]; gates])
            .processes("car", CARS.len(), async |space, car| {
                Ok(drive(&space, car).await?.0.as_millis() / TICK.as_millis())
            })
            .invariant("one way at a time", |state| {
                ["north", "south"]
                    .iter()
                    .any(|way| state.count(template!["on the bridge", *way]) == 0)
            });
        let findings = Explorer::new().instant_operations().sample(&program, 1, 50);
        assert!(findings.failure().is_none() && findings.histories() == 50, "{findings}");
        let waited = Ending::Returned(ticks_waited.into());
        assert!(findings.outcomes().all(|state| state.ending("car2") == Some(&waited)));
    }
}
