//! What both programs answer with: refusal codes, RFC 9457 problems and CORS headers. No I/O.

pub mod cors;
mod refusal;

pub use refusal::{ChangeProgress, Code, REFRESH_HEADER, REFUSAL_HEADER, Refusal, TokenRole};
