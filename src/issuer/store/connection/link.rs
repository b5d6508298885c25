//! One connection to one server. A script's result counts only if that server is the master.

use redis::{
    Cmd, ErrorKind, FromRedisValue, ScriptInvocation, ServerErrorKind, Value, aio::MultiplexedConnection, cmd,
    from_redis_value, from_redis_value_ref,
};

use crate::issuer::store::StoreError;

/// How far a master and its connected replicas are in its stream of writes.
#[derive(Default)]
pub struct Replication {
    pub offset: u64,
    pub replica_offsets: Vec<u64>,
}

#[derive(Clone)]
pub struct Link {
    connection: MultiplexedConnection,
    /// ROLE, or else HELLO, which no ACL can forbid. Some proxies know neither.
    role_command: Option<&'static str>,
    /// Of [`super::master::Master`], when the connection was made.
    pub generation: u64,
}

impl Link {
    pub async fn new(connection: MultiplexedConnection, generation: u64) -> Result<Self, StoreError> {
        let link = Self { connection, role_command: None, generation };
        for name in ["ROLE", "HELLO"] {
            match link.command(&cmd(name)).await {
                Ok(role) => return replication_of(&role).map(|_| Self { role_command: Some(name), ..link }),
                Err(error) if error.is_refused_command() => {}
                Err(error) => return Err(error),
            }
        }
        Ok(link)
    }

    pub async fn command<T: FromRedisValue>(&self, command: &Cmd) -> Result<T, StoreError> {
        Ok(command.query_async(&mut self.connection.clone()).await?)
    }

    /// Also gives the state of replication just after the script, if the server has ROLE.
    pub async fn script<T: FromRedisValue>(
        &self,
        call: &ScriptInvocation<'_>,
    ) -> Result<(T, Option<Replication>), StoreError> {
        match self.loaded_script(call).await {
            Err(StoreError::Redis(error)) if error.kind() == ErrorKind::Server(ServerErrorKind::NoScript) => {
                call.load_async(&mut self.connection.clone()).await?;
                self.loaded_script(call).await
            }
            result => result,
        }
    }

    /// A script cannot ask for the role, so that command follows it in the same packet.
    async fn loaded_script<T: FromRedisValue>(
        &self,
        call: &ScriptInvocation<'_>,
    ) -> Result<(T, Option<Replication>), StoreError> {
        let mut pipeline = redis::pipe();
        pipeline.invoke_script(call);
        if let Some(name) = self.role_command {
            pipeline.cmd(name);
        }
        let mut replies = self.connection.clone().send_packed_commands(&pipeline, 0, pipeline.len()).await?.into_iter();
        let (result, role) = (replies.next().unwrap_or(Value::Nil), replies.next());
        let replication = role.map(|role| replication_of(&role.extract_error()?)).transpose()?;
        Ok((from_redis_value(result.extract_error()?)?, replication.filter(|_| self.role_command == Some("ROLE"))))
    }

    pub async fn replication(&self) -> Result<Replication, StoreError> {
        replication_of(&self.command(&cmd("ROLE")).await?)
    }
}

/// Reads the reply to ROLE or to HELLO.
fn replication_of(reply: &Value) -> Result<Replication, StoreError> {
    if let Ok((role, offset, replicas)) = from_redis_value_ref::<(String, u64, Vec<Vec<String>>)>(reply)
        && role == "master"
    {
        let replica_offsets = replicas.iter().map(|it| it.get(2).and_then(|it| it.parse().ok()).unwrap_or(0)).collect();
        return Ok(Replication { offset, replica_offsets });
    }
    let is = |value: &Value, text: &str| from_redis_value_ref::<String>(value).is_ok_and(|it| it == text);
    let is_master = reply.as_sequence().and_then(<[_]>::first).is_some_and(|role| is(role, "master"))
        || reply.as_map_iter().is_some_and(|mut fields| fields.any(|(name, it)| is(name, "role") && is(it, "master")));
    if is_master { Ok(Replication::default()) } else { Err(StoreError::NotMaster) }
}
