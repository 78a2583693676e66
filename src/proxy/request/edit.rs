//! Takes members out of an object's text and adds others, in place. Every other byte stays as the
//! client wrote it.

use std::ops::Range;

use super::json::Member;

#[derive(Default)]
pub struct Edit {
    /// A body can consist of nothing but members to cut, of 8 bytes each. With `u32`, which any
    /// body's length fits, this list is no larger than they are.
    cuts: Vec<Range<u32>>,
    additions: Vec<(&'static str, Vec<u8>)>,
}

impl Edit {
    /// `member` was found in `object`. Any comma after it goes too.
    pub fn remove(&mut self, object: &str, member: Member<'_>) {
        let offset = |part: &str| part.as_ptr().addr() - object.as_ptr().addr();
        let end = offset(member.value) + member.value.len();
        let after = object.get(end..).unwrap_or_default().trim_ascii_start();
        let end = after.strip_prefix(',').map_or(end, offset);
        self.cuts.push(offset(member.name) as u32..end as u32);
    }

    pub fn add(&mut self, name: &'static str, json: Vec<u8>) {
        self.additions.push((name, json));
    }

    /// `object` is the text in which the removed members were found.
    pub fn apply(mut self, mut object: Vec<u8>) -> Vec<u8> {
        if self.cuts.is_empty() && self.additions.is_empty() {
            return object;
        }
        // The closing brace comes off as well, to make way for the additions.
        self.cuts.sort_unstable_by_key(|cut| cut.start);
        let brace = object.trim_ascii_end().len().saturating_sub(1);
        let cuts = self.cuts.into_iter().map(|cut| cut.start as usize..cut.end as usize);
        let (mut length, mut from) = (0, 0);
        for cut in cuts.chain(std::iter::once(brace..object.len())) {
            if from > length {
                object.copy_within(from..cut.start, length);
            }
            length += cut.start - from;
            from = cut.end;
        }
        object.truncate(length);
        // If the last member was cut, the comma before it is still there.
        while object.pop_if(|byte| byte.is_ascii_whitespace() || *byte == b',').is_some() {}

        for (name, json) in self.additions {
            let comma = if object.ends_with(b"{") { "" } else { "," };
            let start = format!("{comma}\"{name}\":");
            // Left to itself, a full vector would double.
            object.reserve_exact(start.len() + json.len() + 1);
            object.extend(start.as_bytes());
            object.extend(json);
        }
        object.push(b'}');
        object
    }
}
