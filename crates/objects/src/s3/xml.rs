//! Finding elements in S3's XML. Content stays escaped, so that it can be copied to another document.

use std::ops::Range;

use quick_xml::{Reader, events::Event};

/// The position and content of each element called `name`, up to the first syntax error. A
/// self-closing element has no content.
pub(super) fn elements<'a>(
    xml: &'a str,
    name: &str,
) -> impl Iterator<Item = (Range<usize>, Option<&'a str>)> {
    // The reader's positions leave out a byte order mark.
    let text = xml.trim_start_matches('\u{feff}');
    let offset = move |position: u64| xml.len() - text.len() + position as usize;
    let mut reader = Reader::from_str(text);
    reader.config_mut().allow_dangling_amp = true;
    std::iter::from_fn(move || {
        loop {
            let start = offset(reader.buffer_position());
            let content = match reader.read_event().ok()? {
                Event::Start(tag) if tag.name().as_ref() == name.as_bytes() => {
                    let span = reader.read_to_end(tag.name()).ok()?;
                    xml.get(offset(span.start)..offset(span.end))
                }
                Event::Empty(tag) if tag.name().as_ref() == name.as_bytes() => None,
                Event::Eof => return None,
                _ => continue,
            };
            return Some((start..offset(reader.buffer_position()), content));
        }
    })
}

/// The content of the first element called `name`.
pub(super) fn element<'a>(xml: &'a str, name: &str) -> Option<&'a str> {
    elements(xml, name).find_map(|(_, content)| content)
}

/// Removes each element called `name` whose content is unwanted.
pub(super) fn without(xml: &str, name: &str, is_unwanted: impl Fn(&str) -> bool) -> String {
    let mut kept = String::new();
    let mut copied = 0;
    for (range, content) in elements(xml, name) {
        if is_unwanted(content.unwrap_or_default()) {
            kept += &xml[copied..range.start];
            copied = range.end;
        }
    }
    kept + &xml[copied..]
}
