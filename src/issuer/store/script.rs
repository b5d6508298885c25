//! Calls the scripts in `lua/`. Each takes one JSON object, which the prelude reads into `args`.

use redis::{Script, ScriptInvocation};
use serde_json::{Value, json};

use super::{Key, Store, Topic};
use crate::status::log::MAX_EVENTS;

/// One of the files in `lua/`, after the prelude.
macro_rules! script {
    ($name:literal) => {{
        static SCRIPT: std::sync::LazyLock<redis::Script> = std::sync::LazyLock::new(|| {
            redis::Script::new(concat!(
                include_str!(concat!(env!("CARGO_MANIFEST_DIR"), "/src/issuer/store/lua/prelude.lua")),
                include_str!(concat!(env!("CARGO_MANIFEST_DIR"), "/src/issuer/store/lua/", $name, ".lua"))
            ))
        });
        &*SCRIPT
    }};
}
pub(super) use script;

pub struct Call<'a> {
    store: &'a Store,
    invocation: ScriptInvocation<'static>,
}

impl Store {
    pub(super) fn call(&self, script: &'static Script) -> Call<'_> {
        let mut invocation = script.prepare_invoke();
        invocation.key(self.keys.shared().as_slice());
        Call { store: self, invocation }
    }

    /// A write that changes nothing that counts.
    pub(super) fn barrier(&self) -> ScriptInvocation<'static> {
        self.call(script!("round")).with(json!({}))
    }
}

impl Call<'_> {
    /// Declares a key, as Redis wants of every key that a script touches, and gives its name.
    pub fn key(&mut self, key: &Key) -> String {
        self.named(self.store.keys.name(key))
    }

    pub fn named(&mut self, name: String) -> String {
        self.invocation.key(&name);
        name
    }

    pub fn mark_keys(&mut self, topics: impl IntoIterator<Item = Topic>) -> Vec<String> {
        topics.into_iter().map(|topic| self.key(&Key::Mark(topic))).collect()
    }

    /// All that a script needs to write a mark and to publish it.
    pub fn mark(&mut self, topic: &Topic) -> Value {
        json!({
            "key": self.key(&Key::Mark(topic.clone())),
            "date": topic.is_dated().then(|| self.key(&Key::Date(topic.clone()))).map_or(json!(false), Value::from),
            "topic": topic.wire_hash(),
            "is_token_id": topic.token_id().is_some(),
        })
    }

    pub fn with(mut self, args: Value) -> ScriptInvocation<'static> {
        let Value::Object(mut args) = args else { return self.with(json!({})) };
        // Lua would take a null for a value.
        args.retain(|_, value| !value.is_null());
        args.insert("layout".into(), self.store.layout.as_str().into());
        args.insert("feed_length".into(), MAX_EVENTS.into());
        self.invocation.arg(Value::Object(args).to_string());
        self.invocation
    }
}
