//! A Baton for tests, with its queue in memory and no listener. Nothing is delivered.

use std::sync::Arc;

use axum::body::Body;
use http::{Request, Response};
use tower_service::Service;

use super::parts::Parts;
use super::store_options;
use crate::config::Launch;
use crate::ingest::{Audience, Peer};
use crate::policy::local::{LocalRules, RuleFile};
use crate::queue::{Reader, Record, Store, Stream};

pub(super) struct InMemory {
    parts: Parts,
    store: Arc<Store>,
}

async fn read(response: Response<Body>) -> Response<String> {
    let (head, body) = response.into_parts();
    let bytes = axum::body::to_bytes(body, usize::MAX).await.unwrap();
    Response::from_parts(head, String::from_utf8_lossy(&bytes).into_owned())
}

impl InMemory {
    /// It runs in proxy mode, with these variables and this one rule file.
    pub fn start(variables: &[(&str, &str)], rules: &serde_json::Value) -> Self {
        let environment = variables
            .iter()
            .map(|&(name, value)| (name.to_owned(), value.to_owned()));
        let mut launch = Launch {
            environment: environment.collect(),
            ..Launch::default()
        };
        launch.flags.upstream = Some("http://127.0.0.1:9/".into());
        let setup = launch.load().unwrap();
        let store = Arc::new(Store::in_memory(store_options(&setup)).unwrap());
        tokio::spawn(store.clone().run());
        let parts = Parts::new(&setup, Arc::new(store.clone()), None).unwrap();
        let file = RuleFile::compile(&setup.folder, "rules/a.yml", rules).unwrap();
        parts
            .delivery
            .policies
            .set_local(LocalRules::new(vec![file]));
        parts.delivery.policies.set_global(Default::default());
        Self { parts, store }
    }

    pub async fn ingest(
        &self,
        request: http::request::Builder,
        body: impl Into<Body>,
    ) -> Response<String> {
        let request = request
            .extension(Peer(([203, 0, 113, 7], 1).into()))
            .body(body.into())
            .unwrap();
        read(
            self.parts
                .ingest
                .clone()
                .service(Audience::Everyone)
                .call(request)
                .await
                .unwrap(),
        )
        .await
    }

    pub async fn admin(&self, path: &str) -> Response<String> {
        let request = Request::get(path)
            .header("host", "127.0.0.1")
            .body(Body::empty())
            .unwrap();
        read(
            self.parts
                .admin
                .clone()
                .router()
                .call(request)
                .await
                .unwrap(),
        )
        .await
    }

    /// Returns the records of a stream that its first reader has yet to finish.
    pub fn queued(&self, stream: Stream) -> Vec<Record> {
        let mut reader = Reader::new(
            self.store.clone(),
            stream,
            &stream.readers(&self.store.destinations())[0],
        );
        std::iter::from_fn(|| reader.next_sound_frame().unwrap())
            .map(|frame| Record::decode(&frame.payload).unwrap())
            .collect()
    }
}
