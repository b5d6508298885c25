//! The issuer: the tokens that it gives, and the server around them.

mod beside_dotnet;
mod context_tokens;
mod exchange;
mod observability;
mod rate_limits;
mod secrets;
mod server;
mod surroundings;
