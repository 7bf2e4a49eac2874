//! Finding where a value ends without parsing it.

/// The brackets and the string that are open.
#[derive(Default)]
pub struct Nesting {
    depth: usize,
    quote: Option<u8>,
    is_escaped: bool,
}

impl Nesting {
    pub fn is_open(&self) -> bool {
        self.depth > 0 || self.quote.is_some()
    }

    pub fn pass(&mut self, byte: u8) {
        let was_escaped = std::mem::take(&mut self.is_escaped);
        match (self.quote, byte) {
            // No string has a line break, so one that is left open costs no more than its line.
            (Some(_), b'\n') => *self = Self::default(),
            (Some(_), _) if was_escaped => {}
            (Some(_), b'\\') => self.is_escaped = true,
            (Some(quote), _) => self.quote = Some(quote).filter(|quote| *quote != byte),
            (None, b'"' | b'\'') => self.quote = Some(byte),
            (None, b'(' | b'[' | b'{') => self.depth += 1,
            (None, b')' | b']' | b'}') => self.depth = self.depth.saturating_sub(1),
            (None, _) => {}
        }
    }
}
