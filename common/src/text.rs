//! Turns a file into text, however an editor saved it.

use std::fs::File;
use std::io::Read;
use std::path::Path;

/// Reads a file of at most `largest_mib` MiB. Lines end in a plain newline. An error is the whole message for the user.
pub fn read(path: &Path, largest_mib: u64) -> Result<String, String> {
    let refusal = |cause: String| format!("cannot read {}: {cause}", path.display());
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| file.take((largest_mib << 20) + 1).read_to_end(&mut bytes))
        .map_err(|error| refusal(error.to_string()))?;
    if bytes.len() as u64 > largest_mib << 20 {
        return Err(refusal(format!("it is larger than {largest_mib} MiB; check that it is the right file")));
    }
    decode(&bytes).map_err(refusal)
}

pub(crate) fn decode(bytes: &[u8]) -> Result<String, String> {
    // Text holds no NUL, and these files start with ASCII, so a zero among the first two bytes marks UTF-16 too.
    let text = match bytes {
        [0xff, 0xfe, ..] | [1..=0x7f, 0, ..] => utf16(bytes, u16::from_le_bytes)?,
        [0xfe, 0xff, ..] | [0, 1..=0x7f, ..] => utf16(bytes, u16::from_be_bytes)?,
        _ => String::from_utf8(bytes.to_vec()).map_err(|error| {
            let line = bytes[..error.utf8_error().valid_up_to()].split(|byte| *byte == b'\n').count();
            format!("line {line} is not UTF-8, and its code page cannot be told; save the file as UTF-8")
        })?,
    };
    Ok(text.trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\r', "\n"))
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String, String> {
    let (pairs, rest) = bytes.as_chunks();
    let units: Vec<u16> = pairs.iter().copied().map(unit).collect();
    String::from_utf16(&units)
        .ok()
        .filter(|text| rest.is_empty() && !text.contains('\0'))
        .ok_or_else(|| "it is neither UTF-8 nor UTF-16; save the file as UTF-8".to_owned())
}
