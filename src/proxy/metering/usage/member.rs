//! The member names that the response parser recognises.

use strum::EnumString;

use super::scanner::PathSegment;

#[derive(Clone, Copy, PartialEq, EnumString)]
#[cfg_attr(test, derive(strum::IntoStaticStr))]
#[strum(serialize_all = "snake_case")]
pub enum MemberName {
    #[strum(disabled)]
    Item,
    Other,
    Arguments,
    Audio,
    AudioTokens,
    CacheCreationInputTokens,
    CacheCreationTokens,
    CacheReadInputTokens,
    CacheWriteTokens,
    CachedTokens,
    Choices,
    CompletionTokens,
    Content,
    Delta,
    Error,
    FinishReason,
    Function,
    FunctionCall,
    ImageGen,
    ImageTokens,
    Index,
    Input,
    InputTokens,
    InputTokensDetails,
    Iterations,
    Message,
    NumCachedTokens,
    Object,
    Output,
    OutputTokens,
    PartialJson,
    PromptAudioSeconds,
    PromptCacheHitTokens,
    PromptTokenDetails,
    PromptTokens,
    PromptTokensDetails,
    Reasoning,
    ReasoningContent,
    Refusal,
    Response,
    StopReason,
    Summary,
    Text,
    Thinking,
    Timings,
    ToolCalls,
    ToolUsage,
    TotalTokens,
    Transcript,
    Type,
    Usage,
    VideoTokens,
    XGroq,
}

impl PathSegment for MemberName {
    const ITEM: Self = Self::Item;

    fn from_name(name: &[u8]) -> Self {
        str::from_utf8(name).ok().and_then(|name| name.parse().ok()).unwrap_or(Self::Other)
    }
}
