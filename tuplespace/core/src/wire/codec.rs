//! The encoding: bincode's standard configuration, with the bounds that bincode lacks.
//!
//! This is the only module that calls bincode. Types are spelled out over its primitives and not
//! derived, so that no reordering of a Rust type can change the protocol, and so that a reader can
//! count memory and depth before it allocates or recurses.

use std::time::Duration;

use smallvec::SmallVec;

use super::Regexes;
use crate::engine::ClientId;
use crate::{Limit, Text};

/// Lists within lists. Enough for 64 levels with a choice at each; the exact limit is checked later.
const MAX_DEPTH: usize = 140;

/// Why a frame cannot be read.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Malformed {
    /// It breaks the protocol.
    #[error("malformed frame: {0}")]
    Frame(&'static str),
    /// It is well-formed as far as it was read, but too large to take in.
    #[error("limit reached: {0}")]
    Limit(Limit),
    /// It has a regex that is yet to be compiled, and the reader was to be [quick](Reader::quick).
    #[error("a regex that is not compiled")]
    Slow,
}

pub type Read<T> = Result<T, Malformed>;

pub trait Wire: Sized {
    fn write(&self, out: &mut Vec<u8>);
    fn read(input: &mut Reader) -> Read<Self>;
}

#[derive(Debug)]
pub struct Reader<'a> {
    bytes: &'a [u8],
    /// Whose the ids are. The wire has only their numbers, so nobody can name another's.
    pub client: ClientId,
    /// How much more memory the decoded frame may take.
    pub budget: u64,
    /// How many more lists may open within this one.
    depth: usize,
    /// Whether it was accepted once, so that it must be again, whatever a regex now compiles to.
    pub is_stored: bool,
    /// Where to look for a regex before compiling it.
    pub regexes: Option<&'a Regexes>,
    /// If not, a regex that is not among those stops it with [`Malformed::Slow`].
    pub may_compile: bool,
}

impl<'a> Reader<'a> {
    pub(super) fn new(bytes: &'a [u8], client: ClientId, budget: u64) -> Self {
        let (depth, regexes) = (MAX_DEPTH, None);
        Self { bytes, client, budget, depth, is_stored: false, regexes, may_compile: true }
    }

    /// For what a node has stored, which wraps a few more lists around what it was sent.
    pub fn stored(bytes: &'a [u8], regexes: &'a Regexes) -> Self {
        let plain = Self::new(bytes, ClientId(0), u64::MAX);
        Self { depth: MAX_DEPTH + 8, is_stored: true, regexes: Some(regexes), ..plain }
    }

    /// For a peer's frame, which may take `budget` bytes of memory.
    pub fn sent(bytes: &'a [u8], client: ClientId, budget: u64, regexes: &'a Regexes) -> Self {
        Self { regexes: Some(regexes), ..Self::new(bytes, client, budget) }
    }

    /// Has it stop at a regex that it would have to compile.
    pub fn quick(self) -> Self {
        Self { may_compile: false, ..self }
    }

    /// The next byte.
    pub fn peek(&self) -> Option<u8> {
        self.bytes.first().copied()
    }

    /// Passes over `prefix` if that comes next, and returns whether it did.
    #[inline]
    pub(super) fn skip<const N: usize>(&mut self, prefix: [u8; N]) -> bool {
        let rest = self.bytes.strip_prefix(&prefix);
        self.bytes = rest.unwrap_or(self.bytes);
        rest.is_some()
    }

    /// Reads what stands inside so many lists.
    #[inline]
    pub(super) fn nested<T>(
        &mut self,
        lists: usize,
        read: impl FnOnce(&mut Self) -> Read<T>,
    ) -> Read<T> {
        self.depth = self.depth.checked_sub(lists).ok_or(Malformed::Frame("nesting too deep"))?;
        let value = read(self)?;
        self.depth += lists;
        Ok(value)
    }

    /// Reads a list straight into an `Arc` of slices, which allocates once if it is told the length.
    /// After an error the rest is made of `filler`.
    #[inline]
    pub(super) fn shared_list<T: Wire, L: FromIterator<T>>(
        &mut self,
        filler: fn() -> T,
    ) -> Read<L> {
        self.nested(1, |input| {
            let (len, mut failure) = (input.len(size_of::<T>())?, None);
            let list = L::from_iter((0..len).map(|_| {
                let item = failure.map_or_else(|| T::read(input), Err);
                item.unwrap_or_else(|error| {
                    failure = Some(error);
                    filler()
                })
            }));
            failure.map_or(Ok(list), Err)
        })
    }

    /// Reads a `T` that must end the frame.
    pub fn last<T: Wire>(&mut self) -> Read<T> {
        let value = T::read(self)?;
        if self.bytes.is_empty() { Ok(value) } else { Err(Malformed::Frame("bytes after its end")) }
    }

    pub(super) fn charge(&mut self, bytes: usize) -> Read<()> {
        self.budget =
            self.budget.checked_sub(bytes as u64).ok_or(Malformed::Limit(Limit::RequestBytes))?;
        Ok(())
    }

    /// The length of a list, whose items each take at least one byte.
    fn len(&mut self, item_size: usize) -> Read<usize> {
        let len = Some(usize::read(self)?).filter(|len| *len <= self.bytes.len());
        let len = len.ok_or(Malformed::Frame("a length beyond its end"))?;
        self.charge(len.saturating_mul(item_size))?;
        Ok(len)
    }

    /// A list of items of `N` bytes each.
    pub(super) fn items<const N: usize>(&mut self) -> Read<&'a [[u8; N]]> {
        let len = self.len(N)?;
        let (items, rest) = self
            .bytes
            .split_at_checked(len * N)
            .ok_or(Malformed::Frame("a length beyond its end"))?;
        self.bytes = rest;
        Ok(items.as_chunks().0)
    }

    pub(super) fn bytes(&mut self) -> Read<&'a [u8]> {
        self.items::<1>().map(<[_]>::as_flattened)
    }

    pub(super) fn str(&mut self) -> Read<&'a str> {
        str::from_utf8(self.bytes()?).map_err(|_| Malformed::Frame("a string that is not UTF-8"))
    }
}

pub(super) fn write_bytes(bytes: &[u8], out: &mut Vec<u8>) {
    bytes.len().write(out);
    out.extend_from_slice(bytes);
}

pub(super) fn write_list<T: Wire>(items: &[T], out: &mut Vec<u8>) {
    items.len().write(out);
    items.iter().for_each(|item| item.write(out));
}

/// Appends a frame: its length in four bytes, little-endian, and then what `body` writes.
pub(super) fn write_frame(out: &mut Vec<u8>, body: impl FnOnce(&mut Vec<u8>)) {
    let start = out.len();
    out.extend([0; 4]);
    body(out);
    // A length that does not fit is beyond what any reader accepts.
    let len = u32::try_from(out.len() - start - 4).unwrap_or(u32::MAX);
    out[start..start + 4].copy_from_slice(&len.to_le_bytes());
}

const BAD_NUMBER: Malformed = Malformed::Frame("a missing or bad number");

#[inline]
fn encode(value: impl bincode::Encode, out: &mut Vec<u8>) {
    bincode::encode_into_std_write(value, out, bincode::config::standard())
        .expect("writing to memory cannot fail");
}

#[inline]
fn decode<T: bincode::Decode<()>>(input: &mut Reader) -> Read<T> {
    let decoded = bincode::decode_from_slice(input.bytes, bincode::config::standard());
    let (value, len) = decoded.map_err(|_| BAD_NUMBER)?;
    input.bytes = &input.bytes[len..];
    Ok(value)
}

macro_rules! primitives {
    ($($type:ty),*) => {$(
        impl Wire for $type {
            #[inline]
            fn write(&self, out: &mut Vec<u8>) {
                encode(self, out);
            }

            #[inline]
            fn read(input: &mut Reader) -> Read<Self> {
                decode(input)
            }
        }
    )*};
}

primitives!(u32, u128, i64, i128, f64);

impl Wire for bool {
    #[inline]
    fn write(&self, out: &mut Vec<u8>) {
        out.push(u8::from(*self));
    }

    #[inline]
    fn read(input: &mut Reader) -> Read<Self> {
        match u8::read(input)? {
            byte @ ..=1 => Ok(byte == 1),
            _ => Err(BAD_NUMBER),
        }
    }
}

impl Wire for u8 {
    #[inline]
    fn write(&self, out: &mut Vec<u8>) {
        out.push(*self);
    }

    #[inline]
    fn read(input: &mut Reader) -> Read<Self> {
        input.bytes.split_off_first().copied().ok_or(BAD_NUMBER)
    }
}

/// Most are lengths that take one byte, and those need no call.
impl Wire for u64 {
    #[inline]
    fn write(&self, out: &mut Vec<u8>) {
        if *self < 251 { out.push(*self as u8) } else { encode(self, out) }
    }

    #[inline]
    fn read(input: &mut Reader) -> Read<Self> {
        if let Some(..251) = input.bytes.first() {
            u8::read(input).map(Self::from)
        } else {
            decode(input)
        }
    }
}

/// A type that travels as another.
#[doc(hidden)]
#[macro_export]
macro_rules! wire_as {
    ($type:ty as $other:ty: |$this:ident| $to:expr, |$that:pat_param, $input:pat_param| $from:expr) => {
        impl Wire for $type {
            fn write(&self, out: &mut Vec<u8>) {
                let $this = self;
                <$other>::write(&$to, out);
            }

            fn read(input: &mut Reader) -> Read<Self> {
                let $that = <$other>::read(input)?;
                let $input = input;
                Ok($from)
            }
        }
    };
}

/// A struct as the listed fields, in order. Those that it goes `without` are read as their defaults.
#[doc(hidden)]
#[macro_export]
macro_rules! wire_struct {
    ($type:ty { $($field:ident),* } $(without { $($absent:ident),* })?) => {
        impl Wire for $type {
            fn write(&self, out: &mut Vec<u8>) {
                $(self.$field.write(out);)*
            }

            fn read(input: &mut Reader) -> Read<Self> {
                Ok(Self { $($field: Wire::read(input)?,)* $($($absent: Default::default(),)*)? })
            }
        }
    };
}

/// An enum as a one-byte code and the variant's fields. `else` writes the variants that have none, and
/// `first` may read one before the codes are tried.
#[doc(hidden)]
#[macro_export]
macro_rules! wire_enum {
    ($type:ty $(, first $first:path,)? {
        $($code:literal => $variant:ident $(($($item:ident),*))? $({$($field:ident),*})?,)*
        $(else |$other:ident, $out:ident| $fallback:expr)?
    }) => {
        impl Wire for $type {
            fn write(&self, out: &mut Vec<u8>) {
                match self {
                    $(Self::$variant $(($($item),*))? $({$($field),*})? => {
                        out.push($code);
                        $($($item.write(out);)*)?
                        $($($field.write(out);)*)?
                    })*
                    $($other => {
                        let $out = out;
                        $fallback
                    })?
                }
            }

            fn read(input: &mut Reader) -> Read<Self> {
                $(if let Some(read) = $first(input)? {
                    return Ok(read);
                })?
                match u8::read(input)? {
                    $($code => {
                        $($(let $item = Wire::read(input)?;)*)?
                        $($(let $field = Wire::read(input)?;)*)?
                        Ok(Self::$variant $(($($item),*))? $({$($field),*})?)
                    })*
                    _ => Err(Malformed::Frame(concat!("an unknown kind of ", stringify!($type)))),
                }
            }
        }
    };
}

pub use wire_as;
pub use wire_enum;
pub use wire_struct;

wire_as!(usize as u64: |count| *count as u64, |count, _| count.try_into().unwrap_or(usize::MAX));
wire_as!(Duration as u64: |time| time.as_nanos().try_into().unwrap_or(u64::MAX), |nanos, _| Self::from_nanos(nanos));

macro_rules! strings {
    ($($type:ty),*) => {$(
        impl Wire for $type {
            fn write(&self, out: &mut Vec<u8>) {
                write_bytes(self.as_bytes(), out);
            }

            fn read(input: &mut Reader) -> Read<Self> {
                input.str().map(Self::from)
            }
        }
    )*};
}

strings!(String, Text);

impl<T: Wire> Wire for Vec<T> {
    fn write(&self, out: &mut Vec<u8>) {
        write_list(self, out);
    }

    fn read(input: &mut Reader) -> Read<Self> {
        input.nested(1, |input| {
            let len = input.len(size_of::<T>())?;
            let mut items = Self::with_capacity(len);
            for _ in 0..len {
                items.push(T::read(input)?);
            }
            Ok(items)
        })
    }
}

impl<T: Wire> Wire for SmallVec<[T; 1]> {
    fn write(&self, out: &mut Vec<u8>) {
        write_list(self, out);
    }

    fn read(input: &mut Reader) -> Read<Self> {
        if input.skip([0]) {
            Ok(Self::new())
        } else if input.skip([1]) {
            input.charge(size_of::<T>())?;
            input.nested(1, T::read).map(|only| Self::from_buf([only]))
        } else {
            Vec::read(input).map(Self::from_vec)
        }
    }
}

impl<T: Wire> Wire for Option<T> {
    fn write(&self, out: &mut Vec<u8>) {
        self.is_some().write(out);
        if let Some(value) = self {
            value.write(out);
        }
    }

    fn read(input: &mut Reader) -> Read<Self> {
        bool::read(input)?.then(|| T::read(input)).transpose()
    }
}

impl<T: Wire, E: Wire> Wire for Result<T, E> {
    fn write(&self, out: &mut Vec<u8>) {
        self.is_err().write(out);
        match self {
            Ok(value) => value.write(out),
            Err(error) => error.write(out),
        }
    }

    fn read(input: &mut Reader) -> Read<Self> {
        if bool::read(input)? { E::read(input).map(Err) } else { T::read(input).map(Ok) }
    }
}

impl<A: Wire, B: Wire> Wire for (A, B) {
    fn write(&self, out: &mut Vec<u8>) {
        self.0.write(out);
        self.1.write(out);
    }

    fn read(input: &mut Reader) -> Read<Self> {
        Ok((A::read(input)?, B::read(input)?))
    }
}
