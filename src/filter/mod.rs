//! The proxy-wasm adapter. It turns Envoy's callbacks into the worker's events, and the worker's actions
//! into host calls. It decides nothing.

mod abi;
mod attributes;
mod host;
mod peers;
mod root;
mod stream;
mod vm;

proxy_wasm::main! {{
    // Also installs a hook that logs any panic.
    proxy_wasm::set_log_level(proxy_wasm::types::LogLevel::Info);
    proxy_wasm::set_root_context(|id| Box::new(root::FilterRoot { id }));
    proxy_wasm::set_http_context(|id, root| Box::new(stream::Stream { id, root }));
}}
