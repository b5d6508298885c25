//! One request's callbacks.

use proxy_wasm::{
    hostcalls,
    traits::{Context, HttpContext},
    types::{Action, BufferType, MapType},
};

use super::{abi, attributes, vm};
use crate::worker::{Flow, NewRequest, Position};

pub struct Stream {
    pub id: u32,
    pub root: u32,
}

fn position(end_of_stream: bool) -> Position {
    if end_of_stream { Position::End } else { Position::More }
}

/// A request goes on only if the worker has said so.
fn action(flow: Option<Flow>) -> Action {
    if flow == Some(Flow::Continue) { Action::Continue } else { Action::Pause }
}

impl Context for Stream {}

impl HttpContext for Stream {
    fn on_http_request_headers(&mut self, _: usize, end_of_stream: bool) -> Action {
        let mut needs_dispatch = false;
        let flow = vm::enter(self.id, |vm| {
            let (headers, now) = (abi::header_map(MapType::HttpRequestHeaders), vm.now());
            let request = NewRequest { config: self.root, stream: self.id, headers, position: position(end_of_stream) };
            let flow = vm.send(|worker, actions| worker.on_request(request, &attributes::read, now, actions));
            needs_dispatch = vm.needs_dispatch(self.root, flow, now);
            flow
        });
        if needs_dispatch {
            abi::run_root(self.root);
        }
        action(flow)
    }

    fn on_http_request_body(&mut self, size: usize, end_of_stream: bool) -> Action {
        // A chunk that cannot be read is replaced by bytes that are not valid JSON.
        let read = || hostcalls::get_buffer(BufferType::HttpRequestBody, 0, size).ok().flatten().unwrap_or(vec![0]);
        let chunk = || if size == 0 { Vec::new() } else { read() };
        action(vm::enter(self.id, |vm| {
            vm.host.chunk_size = size;
            vm.send(|worker, actions| worker.on_body(self.id, chunk, position(end_of_stream), actions))
        }))
    }

    fn on_http_request_trailers(&mut self, _: usize) -> Action {
        let trailers = abi::header_map(MapType::HttpRequestTrailers);
        action(vm::enter(self.id, |vm| vm.send(|worker, actions| worker.on_trailers(self.id, &trailers, actions))))
    }

    fn on_http_response_headers(&mut self, _: usize, _: bool) -> Action {
        let vary = || hostcalls::get_map_value_bytes(MapType::HttpResponseHeaders, "vary").ok().flatten();
        let headers = || abi::header_map(MapType::HttpResponseHeaders);
        vm::enter(self.id, |vm| vm.send(|worker, actions| worker.on_response(self.id, vary, headers, actions)));
        Action::Continue
    }
}

impl Drop for Stream {
    fn drop(&mut self) {
        vm::enter(self.id, |vm| vm.send(|worker, _| worker.on_close(self.id)));
    }
}
