//! [`Plain`] commands, which have the bytes of a `Run` of one step.

use super::codec::{Read, Reader, Wire};
use crate::engine::{Command, Guard, Patience, Plain, Put, PutOptions, Step};

/// `Run` and one step, with no guards, no clears and one put.
const ONE_PUT: [u8; 5] = [0, 1, 0, 0, 1];

/// `Run` and one step, with one guard.
const ONE_GUARD: [u8; 3] = [0, 1, 1];

/// No clears and no puts.
const NO_EFFECTS: [u8; 2] = [0, 0];

/// The codes of `Body::Whole`, `Guard::Match` and `Guard::Complete`.
const WHOLE: u8 = 0;
const MATCH: u8 = 0;
const COMPLETE: u8 = 3;

pub(super) fn write(plain: &Plain, out: &mut Vec<u8>) {
    match plain {
        Plain::Put(tuple) => {
            out.extend(ONE_PUT);
            out.push(WHOLE);
            tuple.write(out);
            PutOptions::default().write(out);
            Patience::None.write(out);
        }
        Plain::Match(template, mode, patience) => {
            out.extend(ONE_GUARD);
            out.push(MATCH);
            template.write(out);
            let has_priority = false;
            (has_priority, *mode).write(out);
            out.extend(NO_EFFECTS);
            patience.write(out);
        }
        Plain::Complete(claim) => {
            out.extend(ONE_GUARD);
            (COMPLETE, *claim).write(out);
            out.extend(NO_EFFECTS);
            Patience::Forever.write(out);
        }
    }
}

/// Reads a command that begins as a plain one does, and charges what its general form takes.
#[inline]
pub(super) fn read(input: &mut Reader) -> Read<Option<Command>> {
    if input.skip(ONE_PUT) {
        input.charge(size_of::<Step>() + size_of::<Put>())?;
        let put = input.nested(2, Put::read)?;
        return Ok(Some(Command::of_put(put, Patience::read(input)?)));
    }
    if !input.skip(ONE_GUARD) {
        return Ok(None);
    }
    input.charge(size_of::<Step>() + size_of::<Guard>())?;
    let guard = input.nested(2, Guard::read)?;
    if input.skip(NO_EFFECTS) {
        return Ok(Some(Command::of_guard(guard, Patience::read(input)?)));
    }
    let (clears, puts) = input.nested(1, Wire::read)?;
    let steps = vec![Step { guards: vec![guard], clears, puts }];
    Ok(Some(Command::Run { steps, patience: Patience::read(input)? }))
}
