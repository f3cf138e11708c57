//! Sends what `clients/python_app.py` sends, with the Rust SDK. The DSN is in `SENTRY_DSN`.

use sentry::{ClientOptions, TransactionContext};

fn main() {
    let _guard = sentry::init(
        ClientOptions::new()
            .release("shop@1.0")
            .traces_sample_rate(1.0),
    );
    sentry::configure_scope(|scope| {
        scope.set_extra("password", "hunter2".into());
        scope.set_extra("note", "mail jane@example.com today".into());
    });
    for name in ["healthcheck", "checkout"] {
        let transaction = sentry::start_transaction(TransactionContext::new(name, "task"));
        transaction.start_child("db", "SELECT 1").finish();
        transaction.finish();
    }
    for message in ["noise from a flaky probe", "payment failed"] {
        sentry::capture_error(&std::io::Error::other(message));
    }
}
