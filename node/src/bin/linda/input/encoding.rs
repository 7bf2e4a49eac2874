//! Text as editors and other systems save it.

use std::io::{self, BufRead, Read};

use encoding_rs::{Decoder, DecoderResult, Encoding, UTF_8, UTF_16BE, UTF_16LE};

const CHUNK: u64 = 64 << 10;

/// Old DOS programs end a file with this.
const CTRL_Z: char = '\x1a';

/// Gives UTF-8, in which every line ends in `\n`. Its errors name the line and the column.
pub struct Decoded<R> {
    input: R,
    decoder: Decoder,
    /// Whether records end in NUL, so that line ends are left as they are.
    has_nuls: bool,
    raw: Vec<u8>,
    text: String,
    consumed: usize,
    /// The end of the last chunk, if its meaning depends on what follows.
    held: String,
    /// Where `text` ends.
    line: usize,
    column: usize,
    /// What follows `text`, if not more text.
    end: Option<Result<(), String>>,
}

impl<R: Read> Decoded<R> {
    /// A byte-order mark overrules `encoding`. With neither, it reads UTF-8 or UTF-16.
    pub fn new(
        mut input: R,
        encoding: Option<&'static Encoding>,
        has_nuls: bool,
    ) -> io::Result<Self> {
        let mut raw = Vec::new();
        input.by_ref().take(4).read_to_end(&mut raw)?;
        let guess = match raw[..] {
            [b'P', b'K', 3, 4] | [0xd0, 0xcf, 0x11, 0xe0] => {
                return Err(io::Error::other("it is a workbook or an archive; export it as CSV"));
            }
            [0x1f, 0x8b, ..] => return Err(io::Error::other("it is compressed; unpack it first")),
            [0xff, 0xfe, 0, 0] | [0, 0, 0xfe, 0xff] => {
                return Err(io::Error::other("it is UTF-32; save it as UTF-8"));
            }
            [0, 1..=u8::MAX, ..] if !has_nuls => UTF_16BE,
            [1..=u8::MAX, 0, ..] if !has_nuls => UTF_16LE,
            _ => UTF_8,
        };
        let (encoding, mark_len) =
            Encoding::for_bom(&raw).unwrap_or((encoding.unwrap_or(guess), 0));
        raw.drain(..mark_len);
        let (decoder, [text, held]) =
            (encoding.new_decoder_without_bom_handling(), Default::default());
        Ok(Self {
            input,
            decoder,
            has_nuls,
            raw,
            text,
            consumed: 0,
            held,
            line: 1,
            column: 1,
            end: None,
        })
    }

    fn decode_chunk(&mut self) -> io::Result<()> {
        let is_last = self.input.by_ref().take(CHUNK).read_to_end(&mut self.raw)? == 0;
        let mut text = std::mem::take(&mut self.held);
        text.reserve(
            self.decoder.max_utf8_buffer_length_without_replacement(self.raw.len()).unwrap_or(0),
        );
        let (result, _) =
            self.decoder.decode_to_string_without_replacement(&self.raw, &mut text, is_last);
        self.raw.clear();
        let mut flaw = (result != DecoderResult::InputEmpty).then(|| {
            let name = self.decoder.encoding().name();
            format!("this is not {name}; save the file as UTF-8, or give --encoding, such as windows-1252")
        });
        if !self.has_nuls {
            if let Some(nul) = text.find('\0') {
                text.truncate(nul);
                flaw = Some("a NUL byte, so this is not text; for the output of `find -print0`, give --null".into());
            } else if is_last {
                text.truncate(text.trim_end_matches(CTRL_Z).len());
            } else if flaw.is_none() && text.ends_with(['\r', CTRL_Z]) {
                self.held = text.split_off(text.len() - 1);
            }
            if text.contains('\r') {
                text = text.replace("\r\n", "\n").replace('\r', "\n");
            }
        }
        let (ends, last_line) =
            (text.matches('\n').count(), text.rsplit('\n').next().unwrap_or_default());
        self.column = last_line.chars().count() + if ends == 0 { self.column } else { 1 };
        (self.line, self.text, self.consumed) = (self.line + ends, text, 0);
        let failure =
            flaw.map(|flaw| Err(format!("line {}, column {}: {flaw}", self.line, self.column)));
        self.end = failure.or(is_last.then_some(Ok(())));
        Ok(())
    }
}

impl<R: Read> BufRead for Decoded<R> {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        while self.consumed == self.text.len() {
            match &self.end {
                None => self.decode_chunk()?,
                Some(Ok(())) => break,
                Some(Err(flaw)) => return Err(io::Error::other(flaw.clone())),
            }
        }
        Ok(&self.text.as_bytes()[self.consumed..])
    }

    fn consume(&mut self, len: usize) {
        self.consumed += len;
    }
}

impl<R: Read> Read for Decoded<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let len = self.fill_buf()?.read(buffer)?;
        self.consume(len);
        Ok(len)
    }
}
