//! No frame panics a decoder, and a request that is accepted survives another round.
#![no_main]

libfuzzer_sys::fuzz_target!(|frame: &[u8]| assert!(tuplespace::internal::decodes_alike(frame)));
