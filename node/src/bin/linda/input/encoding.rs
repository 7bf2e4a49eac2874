//! Text as editors and other systems save it.

use encoding_rs::{DecoderResult, Encoding, UTF_8, UTF_16BE, UTF_16LE};

/// Reads UTF-8 or UTF-16, with or without a mark, and makes every line end in `\n`.
pub fn decode(bytes: &[u8]) -> Result<String, String> {
    let (encoding, mark_len) = Encoding::for_bom(bytes).unwrap_or(match bytes {
        [0, 1..=u8::MAX, ..] => (UTF_16BE, 0),
        [1..=u8::MAX, 0, ..] => (UTF_16LE, 0),
        _ => (UTF_8, 0),
    });
    let (mut decoder, bytes) = (encoding.new_decoder_without_bom_handling(), &bytes[mark_len..]);
    let room =
        decoder.max_utf8_buffer_length_without_replacement(bytes.len()).ok_or("it is too large")?;
    let mut text = String::with_capacity(room);
    let (result, _) = decoder.decode_to_string_without_replacement(bytes, &mut text, true);
    if text.contains('\r') {
        text = text.replace("\r\n", "\n").replace('\r', "\n");
    }
    if result != DecoderResult::InputEmpty {
        let (line, column) = (
            text.split('\n').count(),
            text.rsplit('\n').next().map_or(0, |last| last.chars().count()) + 1,
        );
        return Err(format!(
            "line {line}, column {column}: this is not {}; save the file as UTF-8",
            encoding.name()
        ));
    }
    // Old DOS programs end a file with Ctrl-Z.
    text.truncate(text.trim_end_matches('\x1a').len());
    Ok(text)
}
