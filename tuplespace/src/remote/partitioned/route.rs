//! Which partitions a command needs, or why none can keep its promise.
//!
//! A tuple is not always where its key points: a step's puts stay in the partition where it runs. So a
//! template that fixes the key says only where to look first.

use std::hash::Hasher;

use itertools::Itertools;
use siphasher::sip::SipHasher24;
use tuplespace_core::engine::{
    Body, ClientId, Command, Guard, Held, Part, Patience, Plain, Put, Step,
};

use crate::space::matches_nothing;
use crate::{Error, Result, Template, Value};

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Route {
    One(usize),
    /// Any one will do.
    Any,
    /// One that has a match, which is likely to be this.
    Seek(Option<usize>),
    All,
}

pub(super) struct Layout {
    /// By partition, whose ids its claims and leases have.
    clients: Vec<ClientId>,
    key: Option<usize>,
}

fn refusal(what: &str) -> Error {
    Error::Invalid(format!("a partitioned space cannot {what}"))
}

fn templates(step: &Step) -> impl Iterator<Item = &Template> {
    let of_guards = step.guards.iter().filter_map(|guard| match guard {
        Guard::Match(query, _) => Some(query.template()),
        Guard::Count(count) => Some(&count.template),
        Guard::Holds(_) | Guard::Complete(_) | Guard::Never => None,
    });
    // A deferred step may have such a one, which is as good in any partition.
    of_guards.chain(step.clears.iter().filter(|clear| **clear != matches_nothing()))
}

/// Whether one match is all that it asks for. A try may also ask for a batch of the same.
fn is_search(step: &Step, patience: Patience) -> bool {
    step.clears.is_empty()
        && matches!(step.guards.first(), Some(Guard::Match(..)))
        && (step.guards.len() == 1 || patience == Patience::None && step.guards.iter().all_equal())
}

impl Layout {
    pub(super) fn new(clients: Vec<ClientId>, key: Option<u32>) -> Self {
        Self { clients, key: key.map(|field| field as usize) }
    }

    pub(super) fn partition_of(&self, client: ClientId) -> Option<usize> {
        self.clients.iter().position(|own| *own == client)
    }

    /// Stored tuples depend on this, so it can never change.
    fn of_bytes(&self, key: &[u8]) -> usize {
        let mut hasher = SipHasher24::new();
        hasher.write(key);
        (hasher.finish() % self.clients.len() as u64) as usize
    }

    fn of_value(&self, key: &Value) -> Option<usize> {
        match key {
            Value::Int(number) => Some(self.of_bytes(number.to_string().as_bytes())),
            Value::Str(text) => Some(self.of_bytes(text.as_bytes())),
            Value::Bytes(bytes) => Some(self.of_bytes(bytes)),
            _ => None,
        }
    }

    fn of_template(&self, template: &Template) -> Option<usize> {
        self.of_value(template.fields()?.get(self.key?)?.value()?)
    }

    fn of_put(&self, put: &Put) -> Option<usize> {
        match &put.body {
            Body::Whole(tuple) => self.of_value(tuple.fields().get(self.key?)?),
            Body::Parts(parts) => match parts.get(self.key?)? {
                Part::Constant(value) => self.of_value(value),
                Part::Matched { .. } => None,
            },
        }
    }

    pub(super) fn route(&self, command: &Command) -> Result<Route> {
        let needs = command.needs();
        if !needs.is_empty() {
            return self.route_held(&needs, command).map(Route::One);
        }
        Ok(match command {
            Command::Plain(Plain::Put(tuple)) => {
                let key = self.key.and_then(|field| tuple.fields().get(field));
                key.and_then(|key| self.of_value(key)).map_or(Route::Any, Route::One)
            }
            Command::Plain(Plain::Match(template, ..)) => Route::Seek(self.of_template(template)),
            Command::TakeMany { query, .. } => Route::Seek(self.of_template(query.template())),
            Command::Run { steps, patience } => self.route_steps(steps, *patience)?,
            Command::PutUnique { key, .. } => Route::One(self.of_bytes(key.as_bytes())),
            Command::OpenLease => Route::Any,
            _ => Route::All,
        })
    }

    /// What needs a claim or lease runs where that is.
    fn route_held(&self, needs: &[Held], command: &Command) -> Result<usize> {
        let mut own = needs.iter().filter_map(|held| self.partition_of(held.call().client));
        let nth = match own.all_equal_value() {
            Ok(nth) => nth,
            // They are another space's, as any partition will say.
            Err(None) => 0,
            Err(Some(_)) => {
                return Err(refusal("use claims or leases of two partitions in one step"));
            }
        };
        match command {
            Command::Run { steps, .. }
                if steps
                    .iter()
                    .flat_map(templates)
                    .any(|each| self.of_template(each) != Some(nth)) =>
            {
                Err(refusal(
                    "look for tuples in a step that has a claim or lease, unless their keys are in its partition",
                ))
            }
            _ => Ok(nth),
        }
    }

    fn route_steps(&self, steps: &[Step], patience: Patience) -> Result<Route> {
        let homes = || steps.iter().flat_map(templates).map(|each| self.of_template(each));
        match homes().all_equal_value() {
            Err(None) => self.route_puts(steps),
            home if steps.iter().all(|step| is_search(step, patience)) => {
                Ok(Route::Seek(home.ok().flatten()))
            }
            Ok(Some(nth)) => Ok(Route::One(nth)),
            _ => Err(refusal(
                "count, clear or match several tuples in one step, unless all its templates fix one key",
            )),
        }
    }

    fn route_puts(&self, steps: &[Step]) -> Result<Route> {
        let puts = steps.iter().flat_map(|step| &step.puts);
        match puts.filter_map(|put| self.of_put(put)).all_equal_value() {
            Ok(nth) => Ok(Route::One(nth)),
            Err(None) => Ok(Route::Any),
            Err(Some(_)) => Err(refusal(
                "put tuples with different keys at one instant: `out_each` puts them partition by partition",
            )),
        }
    }

    /// Sorts `puts` into steps that each go to one partition. Those without a key are dealt out evenly,
    /// and their steps name none.
    pub(super) fn batches(&self, puts: Vec<Put>) -> Vec<(Option<usize>, Vec<Put>)> {
        let count = self.clients.len();
        let (mut batches, mut keyless) = (vec![Vec::new(); 2 * count], (count..2 * count).cycle());
        for put in puts {
            let nth = self.of_put(&put).or_else(|| keyless.next());
            batches[nth.unwrap_or_default()].push(put);
        }
        let batches = batches.into_iter().enumerate().filter(|(_, batch)| !batch.is_empty());
        batches.map(|(nth, batch)| ((nth < count).then_some(nth), batch)).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_hash_of_a_key_is_as_documented() {
        let layout = Layout::new((0..256).map(ClientId).collect(), Some(1));
        // SipHash-2-4 of no bytes, with a key of zeros, is 0x1e924b9d737700d7.
        assert_eq!(layout.of_value(&"".into()), Some(0xd7));
        let keys = [Value::from("alice"), 7.into(), "7".into(), (-7).into(), 7.0.into()];
        assert_eq!(
            keys.map(|key| layout.of_value(&key)),
            [Some(239), Some(201), Some(201), Some(114), None]
        );
    }
}
