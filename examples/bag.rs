//! Adaptive quadrature on a bag of tasks: an interval that is not yet smooth enough adds its two
//! halves to the bag. The integral of 4 / (1 + x²) from 0 to 1 is π.

mod place;

use std::thread;

use tuplespace::patterns::bag::Bag;
use tuplespace::{BoxError, Space, Wait};

type Interval = (f64, f64);

fn trapezoid((left, right): Interval) -> f64 {
    let f = |x: f64| 4.0 / (1.0 + x * x);
    (f(left) + f(right)) * (right - left) / 2.0
}

fn area(whole: Interval, more: &mut Vec<Interval>) -> Result<f64, BoxError> {
    let middle = f64::midpoint(whole.0, whole.1);
    let halves = [(whole.0, middle), (middle, whole.1)];
    let area = trapezoid(halves[0]) + trapezoid(halves[1]);
    if (area - trapezoid(whole)).abs() < 1e-8 {
        return Ok(area);
    }
    more.extend(halves);
    Ok(0.0)
}

fn run(space: &Space) -> Result<f64, BoxError> {
    let bag = &Bag::<Interval, f64>::create(space, "quadrature").wait()?;
    bag.add((0.0, 1.0)).wait()?;
    bag.seal().wait()?;
    thread::scope(|scope| {
        for worker in 0..3 {
            scope.spawn(move || {
                bag.work(area).wait().map(|tasks| println!("worker {worker} did {tasks} tasks"))
            });
        }
        let mut total = 0.0;
        while let Some(outcome) = bag.next_result().wait()? {
            total += outcome?;
        }
        Ok(total)
    })
}

fn main() -> Result<(), BoxError> {
    println!("the area under 4 / (1 + x²) from 0 to 1 is {:.5}", run(&place::from_arguments())?);
    Ok(())
}

#[test]
fn the_area_is_pi() {
    place::on_each_kind(|space| {
        assert!((run(space).unwrap() - std::f64::consts::PI).abs() < 1e-5);
    });
}
