//! Deciding whether a step can run, and on which tuples.

use smallvec::{SmallVec, smallvec};

use super::assign::assign;
use super::queues::Condition;
use super::store::Hits;
use super::tuples::Tuples;
use super::{Count, Guard, Mode, Query, Step};

/// Each with the least number of changes that could make it true.
pub(super) type Conditions = SmallVec<[(Condition, usize); 1]>;

/// The first step that can run, with a tuple for each of its matching guards.
///
/// Failing that, conditions that do not hold now, one of which must before any step can run.
pub(super) fn first_ready(
    steps: &[Step],
    tuples: &mut Tuples,
) -> Result<(usize, Hits), Conditions> {
    let mut awaited = Conditions::new();
    for (index, step) in steps.iter().enumerate() {
        match evaluate(step, tuples) {
            Ok(hits) => return Ok((index, hits)),
            Err(conditions) => awaited.extend(conditions),
        }
    }
    Err(awaited)
}

fn evaluate(step: &Step, tuples: &mut Tuples) -> Result<Hits, Conditions> {
    if let [Guard::Match(query, _)] = &step.guards[..] {
        let hits = tuples.find(query, 0, 1);
        return if hits.is_empty() { Err(at_least(1, query, &hits)) } else { Ok(hits) };
    }
    // The other takers can use up one candidate fewer than this, so no guard needs more.
    let takers = step.takers();
    let mut candidates: SmallVec<[Hits; 2]> = SmallVec::new();
    for guard in &step.guards {
        match guard {
            Guard::Match(query, mode) => {
                let hits = tuples.find(query, 0, if *mode == Mode::Read { 1 } else { takers });
                if hits.is_empty() {
                    return Err(at_least(1, query, &hits));
                }
                candidates.push(hits);
            }
            Guard::Count(count) => match tuples.distance(count) {
                0 => {}
                distance => return Err(smallvec![(Condition::Count(count.clone()), distance)]),
            },
            Guard::Never => return Err(Conditions::new()),
            Guard::Holds(_) | Guard::Complete(_) => {}
        }
    }
    if takers > 1 {
        share_out(step, &mut candidates)?;
    }
    Ok(candidates.into_iter().map(|mut hits| hits.swap_remove(0)).collect())
}

pub(super) fn at_least(min: usize, query: &Query, hits: &Hits) -> Conditions {
    let count = Count { template: query.template.clone(), min, below: None };
    smallvec![(Condition::Count(count), min - hits.len())]
}

/// Moves a different tuple to the front of each taking guard's candidates.
fn share_out(step: &Step, candidates: &mut [Hits]) -> Result<(), Conditions> {
    let guards = step.matches().zip(candidates);
    let mut takers: Vec<_> = guards.filter(|((_, mode), _)| *mode != Mode::Read).collect();
    let lists: Vec<Vec<_>> =
        takers.iter().map(|(_, hits)| hits.iter().map(|hit| hit.seq).collect()).collect();
    let Some(picks) = assign(&lists) else {
        for ((query, _), hits) in &takers {
            let alike =
                takers.iter().filter(|((other, _), _)| other.template == query.template).count();
            if hits.len() < alike {
                return Err(at_least(alike, query, hits));
            }
        }
        // Only a new tuple for a guard that is short of candidates can mend this.
        let short = takers.iter().filter(|(_, hits)| hits.len() < lists.len());
        return Err(short
            .map(|((query, _), _)| (Condition::Grows(query.template.clone()), 1))
            .collect());
    };
    takers.iter_mut().zip(picks).for_each(|((_, hits), pick)| hits.swap(0, pick));
    Ok(())
}
