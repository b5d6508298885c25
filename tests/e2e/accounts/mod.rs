//! Local accounts: logins, passwords and API keys.

mod api_keys;
mod branch_selection;
mod login;
mod passwords;
mod refresh_and_logout;
