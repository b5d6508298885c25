//! Headers in the form in which proxy-wasm passes them.

/// A serialised header map. The SDK would copy every name and value out of it, and panic on a name
/// that is not UTF-8, or on a callout that has no headers.
#[derive(Clone, Default)]
pub struct HeaderMap(pub Vec<u8>);

impl HeaderMap {
    pub fn of<N: AsRef<[u8]>, V: AsRef<[u8]>>(pairs: &[(N, V)]) -> Self {
        let texts = || pairs.iter().flat_map(|(name, value)| [name.as_ref(), value.as_ref()]);
        let lengths = [pairs.len()].into_iter().chain(texts().map(<[u8]>::len));
        let mut bytes: Vec<u8> = lengths.flat_map(|length| (length as u32).to_le_bytes()).collect();
        for text in texts() {
            bytes.extend_from_slice(text);
            bytes.push(0);
        }
        Self(bytes)
    }

    /// Returns false only if there is no header of this name. It is quicker than a search of [`Self::pairs`].
    pub fn may_have(&self, name: &str) -> bool {
        let Some((count, rest)) = self.0.split_first_chunk() else { return false };
        let lengths = rest.as_chunks::<8>().0.iter().take(u32::from_le_bytes(*count) as usize);
        lengths.filter_map(|it| it.first_chunk()).any(|length| u32::from_le_bytes(*length) as usize == name.len())
    }

    /// The layout is a count, each pair's two lengths, then each text followed by NUL.
    pub fn pairs(&self) -> Vec<(&[u8], &[u8])> {
        let parse = || {
            let (count, rest) = self.0.split_first_chunk()?;
            let (lengths, mut texts) = rest.split_at_checked((u32::from_le_bytes(*count) as usize).checked_mul(8)?)?;
            let mut next = |length: &[u8; 4]| {
                let (text, rest) = texts.split_at_checked(u32::from_le_bytes(*length) as usize)?;
                texts = rest.get(1..)?;
                Some(text)
            };
            let mut pairs = Vec::with_capacity(lengths.len() / 8);
            for [name, value] in lengths.as_chunks().0.as_chunks().0 {
                pairs.push((next(name)?, next(value)?));
            }
            Some(pairs)
        };
        parse().unwrap_or_default()
    }
}
