//! The routes that downstream relays call.
//!
//! A caller is known by its signature. It sees the config of a project only if it is internal, or
//! if that project trusts its key.

use std::collections::HashMap;
use std::time::{Duration, Instant, SystemTime};

use axum::Json;
use axum::response::{IntoResponse, Response};
use futures_util::future::join_all;
use http::{HeaderName, StatusCode, header};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use serde_json::{Map, Value, json};
use uuid::Uuid;

use super::{ApiError, ApiResult, IngestRequest, forward};
use crate::blocking::offload;
use crate::config::{EmitOutcomes, KnownRelay, Mode};
use crate::policy::{Lookup, ProjectState};
use crate::processor::AcceptError;
use crate::protocol::encoding::Encoding;
use crate::protocol::{ProjectKey, Quantities, RequestMeta, content_type};
use crate::queue::{Record, Stream};
use crate::upstream::{OUTCOMES_ROUTE, RELAY_ID, RELAY_SIGNATURE};

const MAX_QUERY_BYTES: usize = 256 << 10;
const MAX_BATCH_BYTES: usize = 50_000_000;

/// The only version of the route for project configs that Baton answers itself.
const CONFIG_VERSION: u32 = 3;

pub(super) async fn live() -> Json<Value> {
    Json(json!({"is_healthy": true}))
}

/// Passes on a request that only the upstream can answer, whatever `http.forward` says.
pub(super) async fn pass_on(mut request: IngestRequest) -> ApiResult {
    let outgoing = forward::copy_request(&request);
    forward::stream(&mut request, outgoing, MAX_QUERY_BYTES, Duration::ZERO).await
}

async fn look_up(
    request: &IngestRequest,
    ids: &[Uuid],
) -> Result<HashMap<Uuid, Option<KnownRelay>>, ApiError> {
    let ingest = &request.ingest;
    let relays = ingest
        .relay_keys
        .look_up(ids, &request.config, &ingest.processor.upstream)
        .await;
    relays.map_err(|error| ApiError::new(StatusCode::SERVICE_UNAVAILABLE, error))
}

/// Returns the caller, and the JSON that it has signed.
async fn signed<T: DeserializeOwned + Send + 'static>(
    request: &mut IngestRequest,
    limit: usize,
) -> Result<(KnownRelay, T), ApiError> {
    let unauthorized = |detail: &str| ApiError::new(StatusCode::UNAUTHORIZED, detail);
    let required = |name: HeaderName| {
        let value = request.header(&name).map(String::from);
        value.ok_or_else(|| unauthorized(&format!("missing header: {name}")))
    };
    let id = required(RELAY_ID)?
        .parse()
        .map_err(|_| unauthorized(&format!("malformed header: {RELAY_ID}")))?;
    let signature = required(RELAY_SIGNATURE)?;
    let relay = look_up(request, &[id]).await?.remove(&id).flatten();
    let relay = relay.ok_or_else(|| unauthorized("unknown relay id"))?;

    let body = request.read_body(limit).await?;
    request
        .memory
        .grow(crate::pipeline::index_footprint(&body))?;
    offload(body.len(), move || {
        if !relay.public_key.verify(&body, &signature, None) {
            return Err(unauthorized("invalid relay signature"));
        }
        match serde_json::from_slice(&body) {
            Ok(content) => Ok((relay, content)),
            Err(error) => Err(ApiError::bad_request("invalid JSON data").because(error)),
        }
    })
    .await
}

async fn signed_by_internal<T: DeserializeOwned + Send + 'static>(
    request: &mut IngestRequest,
) -> Result<T, ApiError> {
    let (relay, content) = signed(request, MAX_BATCH_BYTES).await?;
    if !relay.internal {
        return Err(ApiError::new(
            StatusCode::FORBIDDEN,
            "only internal relays may call this route",
        ));
    }
    Ok(content)
}

pub(super) async fn public_keys(mut request: IngestRequest) -> ApiResult {
    #[derive(Deserialize)]
    struct Query {
        relay_ids: Vec<Uuid>,
    }
    let (_, query): (_, Query) = signed(&mut request, MAX_QUERY_BYTES).await?;
    let mut relays = Map::new();
    for (id, relay) in look_up(&request, &query.relay_ids).await? {
        let description =
            relay.map(|relay| json!({"publicKey": relay.public_key, "internal": relay.internal}));
        relays.insert(id.to_string(), json!(description));
    }
    Ok(Json(json!({"relays": relays})).into_response())
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct ConfigQuery {
    public_keys: Vec<Value>,
    #[serde(default)]
    revisions: Value,
    #[serde(default)]
    full_config: bool,
    #[serde(default)]
    global: bool,
}

impl ConfigQuery {
    /// Returns each key that can be read, once, with the revision that the caller holds.
    fn keys(&self) -> indexmap::IndexMap<ProjectKey, Option<&str>> {
        let revisions = self
            .revisions
            .as_array()
            .filter(|list| list.len() == self.public_keys.len());
        let key_at = |(index, key): (usize, &Value)| {
            let revision = revisions.and_then(|list| list[index].as_str());
            Some((key.as_str()?.parse().ok()?, revision))
        };
        self.public_keys
            .iter()
            .enumerate()
            .filter_map(key_at)
            .collect()
    }
}

#[derive(Default, Serialize)]
#[serde(rename_all = "camelCase")]
struct ConfigResponse {
    configs: indexmap::IndexMap<ProjectKey, Box<RawValue>>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pending: Vec<ProjectKey>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    unchanged: Vec<ProjectKey>,
    #[serde(skip_serializing_if = "Option::is_none")]
    global_status: Option<&'static str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    global: Option<Value>,
}

pub(super) async fn project_configs(mut request: IngestRequest) -> ApiResult {
    match request
        .query("version")
        .and_then(|version| version.parse::<u32>().ok())
    {
        Some(CONFIG_VERSION) => {}
        Some(version) if version > CONFIG_VERSION => return pass_on(request).await,
        _ => {
            return Err(ApiError::bad_request(
                "This API version is no longer supported, upgrade your Relay or Client",
            ));
        }
    }
    let (caller, query): (_, ConfigQuery) = signed(&mut request, MAX_QUERY_BYTES).await?;
    // Each config is decompressed and written anew, which is like processing this many bytes.
    let work_size = query.public_keys.len() * (64 << 10);
    offload(work_size, move || {
        let response = answer_query(&request, &caller, &query);
        Ok(compressed_json(&request, &response))
    })
    .await
}

fn answer_query(
    request: &IngestRequest,
    caller: &KnownRelay,
    query: &ConfigQuery,
) -> ConfigResponse {
    let policies = &request.ingest.processor.policies;
    let now = Instant::now();
    let mut response = ConfigResponse::default();
    for (key, revision) in query.keys() {
        let mut config = match policies.project_state(key, now) {
            _ if request.config.relay.mode == Mode::Proxy && caller.internal => {
                json!({"disabled": false, "publicKeys": [], "config": {}})
            }
            ProjectState::Enabled(project)
                if caller.internal || project.trusted_relays.contains(&caller.public_key) =>
            {
                if revision.is_some() && revision == project.revision.as_deref() {
                    response.unchanged.push(key);
                    continue;
                }
                project.for_downstream(caller.internal && query.full_config)
            }
            ProjectState::Pending => {
                response.pending.push(key);
                continue;
            }
            ProjectState::Enabled(_) | ProjectState::Disabled => continue,
        };
        if let Some(upstream) = &request.config.relay.advertised_upstream {
            config["upstream"] = json!(upstream);
        }
        if let Ok(text) = serde_json::value::to_raw_value(&config) {
            response.configs.insert(key, text);
        }
    }

    if query.global {
        let global = policies.global();
        response.global_status = Some(if global.is_some() { "ready" } else { "pending" });
        response.global = Some(global.map_or(json!({}), |global| global.source.clone()));
    }
    response
}

fn compressed_json(request: &IngestRequest, content: &impl Serialize) -> Response {
    let accepted = request
        .header(header::ACCEPT_ENCODING)
        .unwrap_or_default()
        .split(',')
        .filter_map(Encoding::from_header);
    let best = accepted
        .filter(|&encoding| encoding != Encoding::Identity)
        .max_by_key(|&encoding| encoding == Encoding::Gzip);
    if let Some(encoding) = best
        && let Ok(body) = encoding.encode(&serde_json::to_vec(content).unwrap_or_default())
    {
        let headers = [
            (header::CONTENT_TYPE, content_type::JSON),
            (header::CONTENT_ENCODING, encoding.name()),
        ];
        return (headers, body).into_response();
    }
    Json(content).into_response()
}

fn accepted() -> Response {
    (StatusCode::ACCEPTED, Json(json!({}))).into_response()
}

pub(super) async fn outcomes(mut request: IngestRequest) -> ApiResult {
    #[derive(Deserialize, Serialize)]
    struct Batch {
        #[serde(default)]
        outcomes: Vec<Box<RawValue>>,
    }
    let batch: Batch = signed_by_internal(&mut request).await?;
    if request.config.outcomes.emit_outcomes != EmitOutcomes::True {
        return Err(ApiError::new(
            StatusCode::FORBIDDEN,
            "this relay does not send outcomes; see `outcomes.emit_outcomes`",
        ));
    }
    let body = serde_json::to_vec(&batch).map_err(ApiError::invalid_json)?;
    let sender = RequestMeta::own(ProjectKey::NONE, None, SystemTime::now());
    let mut record = Record::new(sender, Quantities::default(), body);
    record.route = Some(OUTCOMES_ROUTE.into());
    request
        .ingest
        .processor
        .queue
        .store(&[(Stream::Bulk, record)])
        .await
        .map_err(AcceptError::from)?;
    Ok(accepted())
}

pub(super) async fn metrics(mut request: IngestRequest) -> ApiResult {
    #[derive(Deserialize)]
    struct Batch {
        buckets: HashMap<ProjectKey, Vec<Box<RawValue>>>,
    }
    let batch: Batch = signed_by_internal(&mut request).await?;
    let processor = &request.ingest.processor;
    let sender_of = |key| RequestMeta {
        is_internal: true,
        ..RequestMeta::anonymous(key, None, SystemTime::now())
    };

    // All configs come first. A 503 after some buckets were taken would have those counted twice.
    let timeout = request.config.http.timeout.get();
    let look_up = async |key: &ProjectKey| {
        processor
            .await_policy(&sender_of(*key), None, timeout)
            .await
    };
    let lookups = join_all(batch.buckets.keys().map(look_up)).await;
    if lookups
        .iter()
        .any(|lookup| matches!(lookup, Lookup::Pending))
    {
        return Err(AcceptError::NoConfig.into());
    }

    for ((key, texts), lookup) in batch.buckets.into_iter().zip(lookups) {
        if let Lookup::Ready(policy) = lookup {
            let size = texts.iter().map(|text| text.get().len()).sum();
            let read = move || {
                texts
                    .iter()
                    .filter_map(|text| serde_json::from_str(text.get()).ok())
                    .collect()
            };
            processor
                .accept_buckets(offload(size, read).await, sender_of(key), policy)
                .await?;
        }
    }
    Ok(accepted())
}
