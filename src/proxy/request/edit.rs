//! Removes and adds members of a JSON object in place. Every other byte stays as the client sent
//! it.

use std::ops::Range;

use super::json::JsonMember;

#[derive(Default)]
pub struct ObjectEdit {
    /// A body can consist entirely of 8-byte members to remove. With `u32`, which fits any body's
    /// length, this list is no larger than those members.
    removals: Vec<Range<u32>>,
    additions: Vec<(&'static str, Vec<u8>)>,
}

impl ObjectEdit {
    /// `member` must be a slice of `object`. A comma after it is removed too.
    pub fn remove(&mut self, object: &str, member: JsonMember<'_>) {
        let offset = |part: &str| part.as_ptr().addr() - object.as_ptr().addr();
        let end = offset(member.value) + member.value.len();
        let after = object.get(end..).unwrap_or_default().trim_ascii_start();
        let end = after.strip_prefix(',').map_or(end, offset);
        self.removals.push(offset(member.name) as u32..end as u32);
    }

    pub fn add(&mut self, name: &'static str, json: Vec<u8>) {
        self.additions.push((name, json));
    }

    /// `object` is the text in which the removed members were found.
    pub fn apply(mut self, mut object: Vec<u8>) -> Vec<u8> {
        if self.removals.is_empty() && self.additions.is_empty() {
            return object;
        }
        // The closing brace is removed too, to make way for the additions.
        self.removals.sort_unstable_by_key(|removal| removal.start);
        let brace = object.trim_ascii_end().len().saturating_sub(1);
        let removals =
            self.removals.into_iter().map(|removal| removal.start as usize..removal.end as usize);
        let (mut length, mut from) = (0, 0);
        for removal in removals.chain(std::iter::once(brace..object.len())) {
            if from > length {
                object.copy_within(from..removal.start, length);
            }
            length += removal.start - from;
            from = removal.end;
        }
        object.truncate(length);
        // If the last member was removed, the comma before it remains.
        while object.pop_if(|byte| byte.is_ascii_whitespace() || *byte == b',').is_some() {}

        for (name, json) in self.additions {
            let comma = if object.ends_with(b"{") { "" } else { "," };
            let start = format!("{comma}\"{name}\":");
            // `extend` alone would double a full vector's capacity.
            object.reserve_exact(start.len() + json.len() + 1);
            object.extend(start.as_bytes());
            object.extend(json);
        }
        object.push(b'}');
        object
    }
}
