AWSTemplateFormatVersion: "2010-09-09"
Transform: AWS::Serverless-2016-10-31
Description: Keyward, a bring-your-own API key service

Parameters:
  RateLimit:
    Type: Number
    Default: 1000
    MinValue: 1
    Description: Requests per second that the API accepts, across all callers
  BurstLimit:
    Type: Number
    Default: 1250
    MinValue: 1
    Description: Requests that the API accepts in one burst. Some regions allow no more than 1250
  LogRetentionDays:
    Type: Number
    Default: 90
    Description: Days to retain the request, audit and access logs
  BasePath:
    Type: String
    Default: ""
    Description: The base path of a custom domain's API mapping, if there is one
  AlarmTopicArn:
    Type: String
    Default: ""
    Description: An SNS topic for the alarms to notify, if there is one
  ExistingTable:
    Type: String
    Default: ""
    Description: A restored or retained table to use instead of creating a new one
  AuthorizerWorkspace:
    Type: String
    Default: ""
    AllowedPattern: ^([a-z0-9]{12})?$
    Description: A workspace's id, to also create a Lambda authorizer that accepts its keys
  AuthorizerModel:
    Type: String
    Default: ""
    Description: The slug that the authorizer checks, unless a stage sets the variable keyward_model

Conditions:
  MakesTable: !Equals [!Ref ExistingTable, ""]
  HasAlarmTopic: !Not [!Equals [!Ref AlarmTopicArn, ""]]
  HasAuthorizer: !Not [!Equals [!Ref AuthorizerWorkspace, ""]]

Resources:
  Table:
    Type: AWS::DynamoDB::Table
    Condition: MakesTable
    # Keys are stored only as hashes, so a deleted table could not be recreated.
    DeletionPolicy: Retain
    UpdateReplacePolicy: Retain
    Properties:
      BillingMode: PAY_PER_REQUEST
      AttributeDefinitions:
        - { AttributeName: pk, AttributeType: S }
        - { AttributeName: sk, AttributeType: S }
        - { AttributeName: list, AttributeType: S }
      KeySchema:
        - { AttributeName: pk, KeyType: HASH }
        - { AttributeName: sk, KeyType: RANGE }
      GlobalSecondaryIndexes:
        - IndexName: lists
          KeySchema:
            - { AttributeName: list, KeyType: HASH }
            - { AttributeName: pk, KeyType: RANGE }
          Projection: { ProjectionType: ALL }
      TimeToLiveSpecification: { AttributeName: ttl, Enabled: true }
      PointInTimeRecoverySpecification: { PointInTimeRecoveryEnabled: true }

  # Guards against creating a second table. This log group is retained after a restore, so a deploy
  # that omits ExistingTable fails on the name conflict instead of serving from a new, empty table.
  TableWasMade:
    Type: AWS::Logs::LogGroup
    Condition: MakesTable
    DeletionPolicy: RetainExceptOnCreate
    UpdateReplacePolicy: Retain
    Properties:
      LogGroupName: !Sub
        - /keyward/${Stack}/has-made-its-table/set-ExistingTable
        - Stack: !Select [2, !Split [/, !Ref AWS::StackId]]

  Api:
    Type: AWS::Serverless::HttpApi
    Properties:
      DefaultRouteSettings:
        ThrottlingRateLimit: !Ref RateLimit
        ThrottlingBurstLimit: !Ref BurstLimit
      AccessLogSettings:
        DestinationArn: !GetAtt AccessLogs.Arn
        # Log nothing that the caller controls: keys get pasted into paths, queries and headers.
        Format: '{"request_id":"$context.requestId","status":"$context.status","lambda_status":"$context.integrationStatus"}'

  AccessLogs:
    Type: AWS::Logs::LogGroup
    Properties:
      # Groups under this prefix do not add to the account's size-limited log delivery policy.
      LogGroupName: !Sub
        - /aws/vendedlogs/${AWS::StackName}-${Stack}
        - Stack: !Select [2, !Split [/, !Ref AWS::StackId]]
      RetentionInDays: !Ref LogRetentionDays

  # HTTP APIs have no throttling metric, and their 4xx metric includes Keyward's own rejections.
  # lambda_status is 200 whenever the function responded, even with a 429.
  ApiThrottles:
    Type: AWS::Logs::MetricFilter
    Properties:
      LogGroupName: !Ref AccessLogs
      FilterPattern: '{ $.status = "429" && $.lambda_status != "200" }'
      MetricTransformations:
        - MetricNamespace: !Sub Keyward/${AWS::StackName}
          MetricName: api_throttles
          MetricValue: "1"

  Logs:
    Type: AWS::Logs::LogGroup
    Metadata:
      # Acts as a conditional DependsOn. The role and function depend on Logs, so they wait too.
      After: !If [MakesTable, !Ref TableWasMade, ""]
    Properties:
      RetentionInDays: !Ref LogRetentionDays

  Role:
    Type: AWS::IAM::Role
    Properties:
      AssumeRolePolicyDocument:
        Version: "2012-10-17"
        Statement:
          - Effect: Allow
            Principal: { Service: lambda.amazonaws.com }
            Action: sts:AssumeRole
      Policies:
        - PolicyName: keyward
          PolicyDocument:
            Version: "2012-10-17"
            Statement:
              # Transactions have no IAM action of their own: they need those of their operations.
              - Effect: Allow
                Action:
                  - dynamodb:BatchGetItem
                  - dynamodb:ConditionCheckItem
                  - dynamodb:GetItem
                  - dynamodb:PutItem
                  - dynamodb:Query
                  - dynamodb:UpdateItem
                Resource: !Sub
                  - arn:${AWS::Partition}:dynamodb:${AWS::Region}:${AWS::AccountId}:table/${Name}
                  - Name: !If [MakesTable, !Ref Table, !Ref ExistingTable]
              - Effect: Allow
                Action: [dynamodb:Query]
                Resource: !Sub
                  - arn:${AWS::Partition}:dynamodb:${AWS::Region}:${AWS::AccountId}:table/${Name}/index/lists
                  - Name: !If [MakesTable, !Ref Table, !Ref ExistingTable]
              - Effect: Allow
                Action: [logs:CreateLogStream, logs:PutLogEvents]
                Resource: !GetAtt Logs.Arn

  Function:
    Type: AWS::Serverless::Function
    Metadata:
      BuildMethod: rust-cargolambda
      BuildProperties:
        Binary: keyward-lambda
    Properties:
      # The source for `sam build`. samconfig.toml prevents `sam deploy` from uploading it.
      CodeUri: .
      Handler: bootstrap
      Runtime: provided.al2023
      Architectures: [x86_64]
      # Lambda allocates CPU in proportion to memory. The function uses far less memory than this.
      MemorySize: 512
      # Longer than the function's own 8-second storage timeout.
      Timeout: 12
      Role: !GetAtt Role.Arn
      LoggingConfig:
        LogGroup: !Ref Logs
      Environment:
        Variables:
          KEYWARD_TABLE: !If [MakesTable, !Ref Table, !Ref ExistingTable]
          KEYWARD_BASE_PATH: !Ref BasePath
      Events:
        Everything:
          Type: HttpApi
          Properties:
            ApiId: !Ref Api

  AuthorizerRole:
    Type: AWS::IAM::Role
    Condition: HasAuthorizer
    Properties:
      AssumeRolePolicyDocument:
        Version: "2012-10-17"
        Statement:
          - Effect: Allow
            Principal: { Service: lambda.amazonaws.com }
            Action: sts:AssumeRole
      Policies:
        - PolicyName: keyward-authorizer
          PolicyDocument:
            Version: "2012-10-17"
            Statement:
              - Effect: Allow
                Action:
                  - dynamodb:BatchGetItem
                  - dynamodb:GetItem
                  - dynamodb:PutItem
                  - dynamodb:Query
                  - dynamodb:UpdateItem
                Resource: !Sub
                  - arn:${AWS::Partition}:dynamodb:${AWS::Region}:${AWS::AccountId}:table/${Name}
                  - Name: !If [MakesTable, !Ref Table, !Ref ExistingTable]
              - Effect: Allow
                Action: [logs:CreateLogStream, logs:PutLogEvents]
                Resource: !GetAtt Logs.Arn

  # The same binary. It serves no route, and no API may invoke it until you grant that.
  Authorizer:
    Type: AWS::Serverless::Function
    Condition: HasAuthorizer
    Metadata:
      BuildMethod: rust-cargolambda
      BuildProperties:
        Binary: keyward-lambda
    Properties:
      CodeUri: .
      Handler: bootstrap
      Runtime: provided.al2023
      Architectures: [x86_64]
      MemorySize: 512
      Timeout: 12
      Role: !GetAtt AuthorizerRole.Arn
      LoggingConfig:
        LogGroup: !Ref Logs
      Environment:
        Variables:
          KEYWARD_TABLE: !If [MakesTable, !Ref Table, !Ref ExistingTable]
          KEYWARD_AUTHORIZER_WORKSPACE: !Ref AuthorizerWorkspace
          KEYWARD_AUTHORIZER_MODEL: !Ref AuthorizerModel

  ServerErrorsAlarm:
    Type: AWS::CloudWatch::Alarm
    Properties:
      AlarmDescription: The API is returning 5xx errors. See `cause` in the request log.
      Namespace: AWS/ApiGateway
      MetricName: 5xx
      Dimensions: [{ Name: ApiId, Value: !Ref Api }]
      Statistic: Sum
      Period: 60
      EvaluationPeriods: 5
      DatapointsToAlarm: 2
      Threshold: 0
      ComparisonOperator: GreaterThanThreshold
      TreatMissingData: notBreaching
      AlarmActions: !If [HasAlarmTopic, [!Ref AlarmTopicArn], !Ref AWS::NoValue]

  ApiThrottlesAlarm:
    Type: AWS::CloudWatch::Alarm
    Properties:
      AlarmDescription: >-
        API Gateway is throttling requests before they reach Keyward.
        Raise RateLimit and BurstLimit, or the account's quota.
      Namespace: !Sub Keyward/${AWS::StackName}
      MetricName: api_throttles
      Statistic: Sum
      Period: 60
      EvaluationPeriods: 5
      DatapointsToAlarm: 2
      Threshold: 0
      ComparisonOperator: GreaterThanThreshold
      TreatMissingData: notBreaching
      AlarmActions: !If [HasAlarmTopic, [!Ref AlarmTopicArn], !Ref AWS::NoValue]

  ThrottlesAlarm:
    Type: AWS::CloudWatch::Alarm
    Properties:
      AlarmDescription: Lambda or DynamoDB is throttling Keyward.
      Metrics:
        - Id: throttles
          # DynamoDB publishes these metrics only while it throttles, and an alarm can keep its
          # state through missing data. FILL gives every minute a value.
          Expression: >-
            FILL(invocations, 0) + FILL(reads, 0) + FILL(writes, 0)
            + FILL(index_reads, 0) + FILL(index_writes, 0)
        - Id: invocations
          ReturnData: false
          MetricStat:
            Metric:
              Namespace: AWS/Lambda
              MetricName: Throttles
              Dimensions: [{ Name: FunctionName, Value: !Ref Function }]
            Stat: Sum
            Period: 60
        - Id: reads
          ReturnData: false
          MetricStat:
            Metric:
              Namespace: AWS/DynamoDB
              MetricName: ReadThrottleEvents
              Dimensions: [{ Name: TableName, Value: !If [MakesTable, !Ref Table, !Ref ExistingTable] }]
            Stat: Sum
            Period: 60
        - Id: writes
          ReturnData: false
          MetricStat:
            Metric:
              Namespace: AWS/DynamoDB
              MetricName: WriteThrottleEvents
              Dimensions: [{ Name: TableName, Value: !If [MakesTable, !Ref Table, !Ref ExistingTable] }]
            Stat: Sum
            Period: 60
        # The table's metrics exclude its index.
        - Id: index_reads
          ReturnData: false
          MetricStat:
            Metric:
              Namespace: AWS/DynamoDB
              MetricName: ReadThrottleEvents
              Dimensions:
                - { Name: TableName, Value: !If [MakesTable, !Ref Table, !Ref ExistingTable] }
                - { Name: GlobalSecondaryIndexName, Value: lists }
            Stat: Sum
            Period: 60
        - Id: index_writes
          ReturnData: false
          MetricStat:
            Metric:
              Namespace: AWS/DynamoDB
              MetricName: WriteThrottleEvents
              Dimensions:
                - { Name: TableName, Value: !If [MakesTable, !Ref Table, !Ref ExistingTable] }
                - { Name: GlobalSecondaryIndexName, Value: lists }
            Stat: Sum
            Period: 60
      EvaluationPeriods: 5
      DatapointsToAlarm: 2
      Threshold: 0
      ComparisonOperator: GreaterThanThreshold
      TreatMissingData: notBreaching
      AlarmActions: !If [HasAlarmTopic, [!Ref AlarmTopicArn], !Ref AWS::NoValue]

  SignatureFailuresAlarm:
    Type: AWS::CloudWatch::Alarm
    Properties:
      AlarmDescription: >-
        A management credential is in use without the workspace's private key.
        Either a client is misconfigured or the credential has leaked.
      Namespace: Keyward
      MetricName: signature_failures
      Dimensions: [{ Name: table, Value: !If [MakesTable, !Ref Table, !Ref ExistingTable] }]
      Statistic: Sum
      Period: 300
      EvaluationPeriods: 1
      Threshold: 5
      ComparisonOperator: GreaterThanOrEqualToThreshold
      TreatMissingData: notBreaching
      AlarmActions: !If [HasAlarmTopic, [!Ref AlarmTopicArn], !Ref AWS::NoValue]

Outputs:
  Url:
    Description: The value for KEYWARD_URL
    Value: !Sub https://${Api}.execute-api.${AWS::Region}.${AWS::URLSuffix}
  TableName:
    Description: The value for KEYWARD_TABLE
    Value: !If [MakesTable, !Ref Table, !Ref ExistingTable]
  LogGroupName:
    Description: The log group for request and audit logs
    Value: !Ref Logs
  AuthorizerArn:
    Condition: HasAuthorizer
    Description: The function to name in an API's Lambda authorizer
    Value: !GetAtt Authorizer.Arn
