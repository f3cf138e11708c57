//! The fields of each payload. A key that is not listed has the class of its schema's rest.

use super::Pii::{Always, Named, Never};
use super::Shape::*;
use super::{Pii, Pairs as P, Schema as S, Shape, ValueType as V};

const OBJECT: Shape = Map(&Free);

/// Errors, transactions, security reports and feedback.
pub(crate) static EVENT: S = S::new(None, Some(Always), &[
    (Always, OBJECT, "extra"),
    (Always, TextOrNothing, "server_name"),
    (Named, Text, "culprit"),
    (Named, Pairs(P::Tags), "tags"),
    (Never, Schema(&LOG_ENTRY), "logentry|sentry.interfaces.Message|message"),
    (Never, Schema(&USER), "user|sentry.interfaces.User"),
    (Never, Schema(&REQUEST), "request|sentry.interfaces.Http"),
    (Never, List(&Schema(&EXCEPTION)), "exception|sentry.interfaces.Exception"),
    (Never, List(&Schema(&THREAD)), "threads"),
    (Never, Schema(&STACKTRACE), "stacktrace|sentry.interfaces.Stacktrace"),
    (Never, List(&Schema(&BREADCRUMB)), "breadcrumbs|sentry.interfaces.Breadcrumbs"),
    (Never, Schema(&TEMPLATE), "template|sentry.interfaces.Template"),
    (Never, Schema(&SDK), "sdk"),
    (Never, Schema(&CSP), "csp|sentry.interfaces.Csp"),
    (Always, OBJECT, "hpkp|sentry.interfaces.Hpkp"),
    (Always, OBJECT, "
        expectct|sentry.interfaces.ExpectCT expectstaple|sentry.interfaces.ExpectStaple"),
    (Never, Schema(&DEBUG_META), "debug_meta"),
    (Never, Array(&Schema(&SPAN)), "spans"),
    (Never, Contexts, "contexts|sentry.interfaces.Contexts"),
    (Never, Lenient, "release"),
    (Never, Text, "transaction logger platform dist environment"),
    (Never, TextOrNothing, "site"),
    (Never, Scalar, "
        event_id level version type time_spent timestamp start_timestamp received key_id project
        checksum"),
    (Never, OBJECT, "transaction_info measurements breakdowns"),
    (Never, Map(&Lenient), "modules"),
    (Never, Free, "
        fingerprint ingest_path errors grouping_config scraping_attempts _metrics _dsc
        _performance_issues_spans"),
]);

pub(crate) static LOG_ENTRY: S = S::new(Some(V::LogEntry), Some(Always), &[
    (Always, Message, "formatted"),
    (Always, Free, "params"),
    (Never, TextOrNothing, "message"),
]);

pub(crate) static USER: S = S::new(Some(V::User), Some(Always), &[
    (Always, Lenient, "id username"),
    (Always, Text, "email name sentry_user"),
    (Always, Address, "ip_address"),
    (Always, OBJECT, "data"),
    (Never, Text, "segment"),
    (Never, Schema(&GEO), "geo"),
]);

static GEO: S = S::new(None, Some(Never), &[
    (Always, Text, "country_code city subdivision region"),
]);

static REQUEST: S = S::new(Some(V::Request), Some(Always), &[
    (Always, Free, "data"),
    (Always, Text, "fragment"),
    (Always, Pairs(P::Query), "query_string"),
    (Always, Pairs(P::Cookies), "cookies"),
    (Always, Pairs(P::Headers), "headers"),
    (Always, OBJECT, "env"),
    (Named, Text, "url"),
    (Never, Scalar, "method protocol body_size inferred_content_type api_target"),
]);

static EXCEPTION: S = S::new(Some(V::Exception), Some(Never), &[
    (Always, JsonText, "value"),
    (Never, Text, "type"),
    (Never, Schema(&MECHANISM), "mechanism"),
    (Never, Schema(&STACKTRACE), "stacktrace|sentry.interfaces.Stacktrace raw_stacktrace"),
]);

pub(super) static MECHANISM: S = S::new(None, Some(Never), &[
    (Always, Text, "description"),
    (Always, OBJECT, "data"),
]);

static THREAD: S = S::new(Some(V::Thread), Some(Never), &[
    (Never, Schema(&STACKTRACE), "stacktrace raw_stacktrace"),
]);

static STACKTRACE: S = S::new(Some(V::Stacktrace), Some(Never), &[
    (Never, Array(&Schema(&FRAME)), "frames"),
]);

pub(super) static FRAME: S = S::new(Some(V::Frame), Some(Never), &[
    (Always, OBJECT, "vars"),
    (Named, Text, "module"),
    (Named, Path, "filename abs_path"),
]);

static BREADCRUMB: S = S::new(Some(V::Breadcrumb), Some(Never), &[
    (Always, Text, "message"),
    (Always, OBJECT, "data"),
    (Never, Scalar, "type|ty"),
]);

static TEMPLATE: S = S::new(None, Some(Never), &[(Always, Text, "filename abs_path")]);

static SDK: S = S::new(Some(V::Sdk), Some(Never), &[(Always, Address, "client_ip")]);

static CSP: S = S::new(None, Some(Always), &[
    (Always, Text, "effective_directive blocked_uri document_uri referrer"),
    (Named, Text, "source_file"),
    (Never, Scalar, "
        original_policy status_code violated_directive line_number column_number script_sample
        disposition"),
]);

static DEBUG_META: S = S::new(None, Some(Never), &[(Never, Array(&Image), "images")]);

static NATIVE_IMAGE: S = S::new(None, Some(Never), &[(Named, Path, "code_file|name debug_file")]);

static SOURCE_MAP: S = S::new(None, Some(Never), &[(Named, Text, "debug_file")]);

static PLAIN: S = S::new(None, Some(Never), &[]);

/// Returns the schema of a debug image of that `type`.
pub(crate) fn image(kind: &str) -> Option<&'static S> {
    match kind {
        "elf" | "macho" | "pe" | "pe_dotnet" | "wasm" | "symbolic" | "apple" => Some(&NATIVE_IMAGE),
        "sourcemap" => Some(&SOURCE_MAP),
        "jvm" | "proguard" => Some(&PLAIN),
        _ => None,
    }
}

/// A span inside a transaction, or a standalone one in the same format.
pub(crate) static SPAN: S = S::new(Some(V::Span), Some(Named), &[
    (Always, Schema(&SPAN_DATA), "data"),
    (Named, Text, "description"),
    (Named, Map(&JsonText), "tags"),
    (Named, Array(&Schema(&LINK)), "links"),
    (Never, Schema(&SENTRY_TAGS), "sentry_tags"),
    (Never, Free, "
        timestamp start_timestamp received span_id parent_span_id trace_id segment_id profile_id
        op status origin kind platform exclusive_time measurements is_segment is_remote
        was_transaction _performance_issues_spans"),
]);

static SENTRY_TAGS: S = S::new(None, Some(Named), &[
    (Always, Text, "user user.id user.ip user.username user.email"),
]);

static LINK: S = S::new(None, Some(Named), &[(Never, Free, "trace_id span_id sampled")]);

/// These classes hold only for names that the registry of attributes does not have.
pub(crate) static SPAN_DATA: S = S::new(None, Some(Always), &[
    (Named, Free, "
        gen_ai.input.messages|gen_ai.prompt|gen_ai.request.messages|ai.prompt.messages
        gen_ai.output.messages|gen_ai.response.text|ai.response.text|ai.responses
        gen_ai.tool.input|ai.toolCall.args gen_ai.tool.output|ai.toolCall.result
        gen_ai.tool.name|ai.function_call
        gen_ai.response.tool_calls|ai.response.toolCalls|ai.tool_calls
        gen_ai.request.available_tools|ai.tools gen_ai.system_instructions|gen_ai.system.message
        gen_ai.response.object gen_ai.response.tokens_per_second
        gen_ai.response.time_to_first_token gen_ai.request.max_tokens gen_ai.operation.name
        gen_ai.operation.type gen_ai.agent.name gen_ai.function_id
        gen_ai.usage.total_tokens|ai.total_tokens.used
        gen_ai.usage.input_tokens|ai.prompt_tokens.used|gen_ai.usage.prompt_tokens
        gen_ai.usage.output_tokens|ai.completion_tokens.used|gen_ai.usage.completion_tokens
        gen_ai.usage.input_tokens.cached gen_ai.usage.input_tokens.cache_write
        gen_ai.usage.input_tokens.cache_miss gen_ai.usage.output_tokens.reasoning
        gen_ai.usage.output_tokens.prediction_accepted
        gen_ai.usage.output_tokens.prediction_rejected gen_ai.cost.total_tokens
        gen_ai.cost.input_tokens gen_ai.cost.output_tokens
        mcp.tool.result.content code.filepath code.lineno code.function code.namespace"),
    (Always, Schema(&ROUTE), "route previousRoute"),
    (Always, Free, "
        user user.email user.full_name user.hash user.id user.name user.roles user.geo.city
        user.geo.country_code user.geo.region user.geo.subdivision client.address server.address
        url.full url.query url.scheme http.query user_agent.original browser.name
        http.request_method|http.method|method http.response.status_code|status_code
        http.decoded_response_content_length http.response_content_length
        http.response_transfer_size resource.render_blocking_status db.operation db.system
        db.collection.name cache.key cache.hit cache.item_size thread.id thread.name
        ui.component_name profile_id app_start_type lcp.element lcp.size lcp.id lcp.url
        frames.delay sentry.frames.slow|frames.slow sentry.frames.frozen|frames.frozen
        sentry.frames.total|frames.total messaging.destination.name messaging.message.id
        messaging.operation.name messaging.operation.type messaging.message.retry.count
        messaging.message.receive.latency messaging.message.body.size
        sentry.environment|environment sentry.release|release sentry.replay_id|replay_id
        sentry.segment.name|transaction sentry.name sentry.sdk.name sentry.sdk.version
        gen_ai.request.model|ai.model_id gen_ai.response.model gen_ai.system|ai.model.provider
        gen_ai.pipeline.name|ai.pipeline.name gen_ai.request.seed|ai.seed
        gen_ai.request.temperature|ai.temperature gen_ai.request.top_k|ai.top_k
        gen_ai.request.top_p|ai.top_p gen_ai.request.frequency_penalty|ai.frequency_penalty
        gen_ai.request.presence_penalty|ai.presence_penalty
        gen_ai.response.streaming|ai.streaming gen_ai.response.finish_reason|ai.finish_reason
        gen_ai.response.id|ai.generation_id gen_ai.context.window_size gen_ai.context.utilization"),
]);

pub(super) static ROUTE: S = S::new(Some(V::Object), Some(Always), &[
    (Always, OBJECT, "params"),
    (Always, TextOrNothing, "name"),
]);

pub(crate) static RESPONSE: S = S::new(None, Some(Named), &[
    (Always, Pairs(P::Cookies), "cookies"),
    (Always, Pairs(P::Headers), "headers"),
    (Always, Free, "data"),
    (Never, Scalar, "type status_code body_size inferred_content_type"),
]);

/// Unlike the other known contexts, this one can be removed as a whole.
pub(crate) static MONITOR: S = S::new(None, Some(Named), &[(Never, Scalar, "type")]);

/// Returns the schema of a context of that kind.
pub(super) fn context(kind: &str) -> Option<&'static S> {
    static DEVICE: S = S::new(None, Some(Named), &[
        (Always, Text, "device_unique_identifier"),
        (Never, Scalar, "
            type family model model_id arch manufacturer brand orientation battery_level
            processor_count processor_frequency"),
    ]);
    const SOFTWARE: (Pii, Shape, &str) = (Never, Scalar, "type name version");
    static OS: S = S::new(None, Some(Named), &[SOFTWARE, (Never, TextOrNothing, "os")]);
    static RUNTIME: S = S::new(None, Some(Named), &[SOFTWARE, (Never, TextOrNothing, "runtime")]);
    static BROWSER: S = S::new(None, Some(Named), &[SOFTWARE, (Never, TextOrNothing, "browser")]);
    static CLOUD: S = S::new(None, Some(Named), &[
        (Never, Scalar, "
            type cloud.provider cloud.platform cloud.region cloud.availability_zone host.type"),
    ]);
    static PROFILE: S = S::new(None, None, &[(Never, Scalar, "type profile_id profiler_id")]);
    static APP: S = S::new(None, Some(Named), &[
        (Never, Free, "
            type app_name app_identifier app_version app_build app_memory build_type view_names"),
    ]);
    static TRACE: S = S::new(None, Some(Named), &[
        (Named, Schema(&SPAN_DATA), "data"),
        (Named, Array(&Schema(&LINK)), "links"),
        (Never, Scalar, "
            type trace_id span_id parent_span_id op status origin exclusive_time
            client_sample_rate sampled"),
    ]);
    static FLAG: S = S::new(None, Some(Named), &[(Never, Free, "flag result")]);
    static FLAGS: S = S::new(None, Some(Named), &[
        (Never, Array(&Schema(&FLAG)), "values"),
        (Never, Scalar, "type"),
    ]);
    static NAMED: S = S::new(None, Some(Named), &[(Never, Scalar, "type")]);
    Some(match kind {
        "device" => &DEVICE,
        "os" => &OS,
        "runtime" => &RUNTIME,
        "browser" => &BROWSER,
        "cloudresource" => &CLOUD,
        "monitor" => &MONITOR,
        "profile" => &PROFILE,
        "app" => &APP,
        "response" => &RESPONSE,
        "trace" => &TRACE,
        "flags" => &FLAGS,
        "gpu" | "culture" | "otel" | "memory_info" | "threadpool_info" | "spring" | "unity"
        | "otaupdates" => &NAMED,
        "feedback" | "replay" | "performancescore" | "reprocessing"
        | "chromiumstabilityreport" => &PLAIN,
        _ => return None,
    })
}

pub(crate) static REPLAY: S = S::new(None, None, &[
    (Always, Array(&Text), "urls"),
    (Always, Pairs(P::Tags), "tags"),
    (Never, Schema(&USER), "user"),
    (Never, Schema(&REQUEST), "request"),
    (Never, Contexts, "contexts"),
    (Never, Schema(&SDK), "sdk"),
    (Never, Lenient, "release"),
    (Never, Free, "
        event_id replay_id replay_type segment_id timestamp replay_start_timestamp error_ids
        trace_ids platform dist environment type"),
]);

pub(crate) static LOG: S = S::new(Some(V::Log), Some(Named), &[
    (Named, Text, "body"),
    (Named, Attributes, "attributes"),
    (Never, Scalar, "timestamp trace_id span_id level"),
    (Never, Free, "__header"),
]);

pub(crate) static SPAN_V2: S = S::new(Some(V::Span), Some(Named), &[
    (Always, Attributes, "attributes"),
    (Named, Array(&Schema(&LINK_V2)), "links"),
    (Named, Scalar, "name"),
    (Never, Scalar, "
        status trace_id span_id parent_span_id start_timestamp end_timestamp is_segment"),
]);

static LINK_V2: S = S::new(None, Some(Named), &[
    (Named, LooseAttributes, "attributes"),
    (Never, Scalar, "trace_id span_id sampled"),
]);

pub(crate) static TRACE_METRIC: S = S::new(Some(V::TraceMetric), Some(Never), &[
    (Named, Free, "value"),
    (Named, Attributes, "attributes"),
]);

/// The metadata in front of a trace attachment.
pub(crate) static TRACE_ATTACHMENT: S = S::new(None, Some(Named), &[
    (Always, Text, "filename"),
    (Named, Attributes, "attributes"),
    (Never, Scalar, "content_type trace_id attachment_id timestamp"),
]);
