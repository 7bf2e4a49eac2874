//! No frame panics a decoder, and a request that is accepted survives another round.
#![no_main]

libfuzzer_sys::fuzz_target!(|frame: &[u8]| assert!(tuplespace_core::wire::decodes_alike(frame)));
