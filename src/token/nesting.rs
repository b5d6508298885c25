//! Follows the brackets of JSON text without parsing it.

/// The position in JSON text that is read byte by byte.
#[derive(Debug, Default)]
pub struct Nesting {
    depth: usize,
    in_string: bool,
    escaped: bool,
}

impl Nesting {
    pub fn depth(&self) -> usize {
        self.depth
    }

    /// Reads one byte, and says whether it closed the outermost object or array.
    pub fn step(&mut self, byte: u8) -> bool {
        match byte {
            _ if self.escaped => self.escaped = false,
            b'\\' => self.escaped = self.in_string,
            b'"' => self.in_string = !self.in_string,
            b'[' | b'{' if !self.in_string => self.depth += 1,
            b']' | b'}' if !self.in_string => {
                self.depth = self.depth.saturating_sub(1);
                return self.depth == 0;
            }
            _ => {}
        }
        false
    }
}

/// Whether JSON text stays within `limit` levels. It runs before a parser that recurses.
pub fn nests_within(json: &[u8], limit: usize) -> bool {
    let mut nesting = Nesting::default();
    json.iter().all(|byte| nesting.step(*byte) || nesting.depth <= limit)
}
