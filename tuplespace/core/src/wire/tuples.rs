//! Tuples and templates on the wire.

use std::ops::Bound;
use std::sync::Arc;

use super::codec::{Malformed, Read, Reader, Wire, wire_enum, write_bytes, write_list};
use crate::limits::MAX_REGEX_COMPILED;
use crate::tuple::{Range, Regex, Rule};
use crate::{Error, Kind, Map, Matcher, Template, Text, Tuple, Value};

wire_enum!(Kind {
    0 => Null,
    1 => Bool,
    2 => Int,
    3 => Float,
    4 => Str,
    5 => Bytes,
    6 => Tuple,
    7 => Map,
    8 => Floats,
});

wire_enum!(Value {
    0 => Null,
    1 => Bool(flag),
    2 => Int(int),
    3 => Float(float),
    4 => Str(text),
    5 => Bytes(bytes),
    6 => Tuple(tuple),
    7 => Map(map),
    8 => Floats(floats),
});

impl Wire for Arc<[u8]> {
    fn write(&self, out: &mut Vec<u8>) {
        write_bytes(self, out);
    }

    fn read(input: &mut Reader) -> Read<Self> {
        input.bytes().map(Self::from)
    }
}

impl Wire for Arc<[f64]> {
    fn write(&self, out: &mut Vec<u8>) {
        self.len().write(out);
        out.reserve(8 * self.len() + 64);
        // In blocks, which compiles to plain copies.
        let mut block = [[0; 8]; 512];
        for floats in self.chunks(block.len()) {
            block.iter_mut().zip(floats).for_each(|(bytes, float)| *bytes = float.to_le_bytes());
            out.extend_from_slice(block[..floats.len()].as_flattened());
        }
    }

    fn read(input: &mut Reader) -> Read<Self> {
        Ok(input.items::<8>()?.iter().copied().map(f64::from_le_bytes).collect())
    }
}

impl Wire for Tuple {
    fn write(&self, out: &mut Vec<u8>) {
        write_list(self.fields(), out);
    }

    fn read(input: &mut Reader) -> Read<Self> {
        input.shared_list(|| Value::Null)
    }
}

impl Wire for Map {
    fn write(&self, out: &mut Vec<u8>) {
        write_list(self.entries(), out);
    }

    fn read(input: &mut Reader) -> Read<Self> {
        Vec::<(Text, Value)>::read(input).map(Self::from_iter)
    }
}

impl Wire for Template {
    fn write(&self, out: &mut Vec<u8>) {
        self.fields().is_some().write(out);
        if let Some(fields) = self.fields() {
            write_list(fields, out);
        }
    }

    fn read(input: &mut Reader) -> Read<Self> {
        if bool::read(input)? { input.shared_list(Matcher::any) } else { Ok(Self::any()) }
    }
}

wire_enum!(Bound<Value> {
    0 => Unbounded,
    1 => Included(end),
    2 => Excluded(end),
});

impl Wire for Matcher {
    fn write(&self, out: &mut Vec<u8>) {
        let mut coded = |code: u8, rest: &dyn Fn(&mut Vec<u8>)| {
            out.push(code);
            rest(out);
        };
        match self.rule() {
            Rule::Any => coded(0, &|_| {}),
            Rule::Equal(value) => coded(1, &|out| value.write(out)),
            Rule::Kind(kind) => coded(2, &|out| kind.write(out)),
            Rule::Range(range) => {
                let Range { start, end, .. } = &**range;
                coded(3, &|out| (start.clone(), end.clone()).write(out));
            }
            Rule::Regex(regex) => coded(4, &|out| write_bytes(regex.source().as_bytes(), out)),
            Rule::Choice(options) => coded(5, &|out| write_list(options, out)),
            Rule::Tuple(fields) => coded(6, &|out| write_list(fields, out)),
            Rule::Map(entries) => coded(7, &|out| write_list(entries, out)),
        }
    }

    /// Goes through the constructors, so that what a peer sends is as normal as anything else.
    fn read(input: &mut Reader) -> Read<Self> {
        match u8::read(input)? {
            0 => Ok(Self::any()),
            1 => Value::read(input).map(Self::from),
            2 => Kind::read(input).map(Self::from),
            3 => {
                input.charge(size_of::<Range>())?;
                Self::range(Wire::read(input)?, Wire::read(input)?)
                    .ok_or(Malformed::Frame("a bad range"))
            }
            4 => read_regex(input),
            5 => Vec::<Self>::read(input).map(Self::one_of),
            6 => Ok(Template::from_iter(Vec::<Self>::read(input)?).into()),
            7 => Vec::<(Text, Self)>::read(input).map(Self::map),
            _ => Err(Malformed::Frame("an unknown kind of Matcher")),
        }
    }
}

/// A short regex can compile to much, so whoever has it compiled pays for the most that it could be.
fn read_regex(input: &mut Reader) -> Read<Matcher> {
    let source = input.str()?;
    if let Some(regex) = input.regexes.and_then(|regexes| regexes.get(source)) {
        // A log gets its normal form, which can be far longer.
        input.charge(regex.source().len().saturating_sub(source.len()))?;
        return Ok(Matcher::compiled(regex));
    }
    if !input.may_compile {
        return Err(Malformed::Slow);
    }
    input.charge(MAX_REGEX_COMPILED)?;
    let size_limit = MAX_REGEX_COMPILED * if input.is_stored { 16 } else { 1 };
    let regex = Arc::new(Regex::new(source, size_limit).map_err(|error| match error {
        Error::Limit(limit) => Malformed::Limit(limit),
        _ => Malformed::Frame("a bad regex"),
    })?);
    if let Some(regexes) = input.regexes {
        regexes.insert(source, &regex);
    }
    Ok(Matcher::compiled(regex))
}
