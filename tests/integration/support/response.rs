//! The function's response, with assertions on it.

use serde_json::Value;

#[derive(Debug)]
pub struct ApiResponse {
    pub status: u64,
    pub headers: Value,
    pub body: Value,
}

impl ApiResponse {
    /// Parses the JSON that the function returns to LambdaRuntime.
    pub fn from_lambda(response: &Value) -> Self {
        let body = serde_json::from_str(response["body"].as_str().unwrap()).unwrap();
        Self {
            status: response["statusCode"].as_u64().unwrap(),
            headers: response["headers"].clone(),
            body,
        }
    }

    #[track_caller]
    pub fn ok(self) -> Value {
        assert_eq!(self.status, 200, "{}", self.body);
        self.body
    }

    /// Asserts the status, the code and the shape that all errors share, and returns the body.
    #[track_caller]
    pub fn error(self, status: u64, code: &str) -> Value {
        assert_eq!(
            (self.status, self.body["code"].as_str()),
            (status, Some(code)),
            "{}",
            self.body
        );
        let mut fields: Vec<_> = self.body.as_object().unwrap().keys().collect();
        fields.retain(|name| *name != "hint");
        fields.sort();
        assert_eq!(fields, ["code", "message", "request_id"]);
        assert_eq!(self.headers["content-type"], "application/json");
        assert_eq!(self.headers["retry-after"].is_string(), status == 503);
        self.body
    }

    #[track_caller]
    pub fn invalid(self, message: &str) {
        let body = self.error(400, "INVALID_REQUEST");
        assert!(body["message"].as_str().unwrap().contains(message), "{body} lacks {message:?}");
    }
}
