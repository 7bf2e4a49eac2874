//! No text panics the parser, and what is accepted prints and parses back in both forms.
#![no_main]

use tuplespace_core::{Template, Tuple};

libfuzzer_sys::fuzz_target!(|text: &str| {
    for tuple in [text.parse(), Tuple::from_json(text)].into_iter().flatten() {
        assert_eq!(tuple.to_string().parse().as_ref(), Ok(&tuple));
        assert_eq!(Tuple::from_json(&tuple.to_json()), Ok(tuple));
    }
    for template in [text.parse(), Template::from_json(text)].into_iter().flatten() {
        assert_eq!(template.to_string().parse().as_ref(), Ok(&template));
        assert_eq!(Template::from_json(&template.to_json()), Ok(template));
    }
});
