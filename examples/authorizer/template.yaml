# An HTTP API and a REST API that admit only Keyward's keys. docs/guides/authorizer.md deploys it.
AWSTemplateFormatVersion: "2010-09-09"
Description: Two example APIs behind Keyward's Lambda authorizer

Parameters:
  AuthorizerArn:
    Type: String
    Description: The output AuthorizerArn of Keyward's stack

Resources:
  # Stands for your service. It replies with what the authorizer told it about the caller.
  Service:
    Type: AWS::Lambda::Function
    Properties:
      Runtime: python3.13
      Handler: index.handler
      Role: !GetAtt ServiceRole.Arn
      Code:
        ZipFile: |
          import json

          def handler(event, _):
              authorizer = event["requestContext"]["authorizer"]
              # An HTTP API with payload 2.0 nests the context.
              caller = authorizer.get("lambda", authorizer)
              body = {"customer": caller["external_entity_id"], "prefix": caller["prefix"]}
              return {"statusCode": 200, "body": json.dumps(body)}

  ServiceRole:
    Type: AWS::IAM::Role
    Properties:
      AssumeRolePolicyDocument:
        Version: "2012-10-17"
        Statement:
          - Effect: Allow
            Principal: { Service: lambda.amazonaws.com }
            Action: sts:AssumeRole

  # The HTTP API

  HttpApi:
    Type: AWS::ApiGatewayV2::Api
    Properties:
      Name: !Sub ${AWS::StackName}-http
      ProtocolType: HTTP

  HttpAuthorizer:
    Type: AWS::ApiGatewayV2::Authorizer
    Properties:
      ApiId: !Ref HttpApi
      Name: keyward
      AuthorizerType: REQUEST
      AuthorizerUri: !Sub arn:${AWS::Partition}:apigateway:${AWS::Region}:lambda:path/2015-03-31/functions/${AuthorizerArn}/invocations
      AuthorizerPayloadFormatVersion: "2.0"
      EnableSimpleResponses: true
      # A cached verdict would skip revocation, limits and billing.
      AuthorizerResultTtlInSeconds: 0
      # Every source listed here is required, and a key may be in Authorization or in X-Api-Key.
      IdentitySource: []

  HttpAuthorizerPermission:
    Type: AWS::Lambda::Permission
    Properties:
      FunctionName: !Ref AuthorizerArn
      Action: lambda:InvokeFunction
      Principal: apigateway.amazonaws.com
      SourceArn: !Sub arn:${AWS::Partition}:execute-api:${AWS::Region}:${AWS::AccountId}:${HttpApi}/authorizers/${HttpAuthorizer}

  HttpIntegration:
    Type: AWS::ApiGatewayV2::Integration
    Properties:
      ApiId: !Ref HttpApi
      IntegrationType: AWS_PROXY
      IntegrationUri: !GetAtt Service.Arn
      PayloadFormatVersion: "2.0"

  HttpRoute:
    Type: AWS::ApiGatewayV2::Route
    Properties:
      ApiId: !Ref HttpApi
      RouteKey: GET /hello
      AuthorizationType: CUSTOM
      AuthorizerId: !Ref HttpAuthorizer
      Target: !Sub integrations/${HttpIntegration}

  HttpStage:
    Type: AWS::ApiGatewayV2::Stage
    Properties:
      ApiId: !Ref HttpApi
      StageName: $default
      AutoDeploy: true

  HttpServicePermission:
    Type: AWS::Lambda::Permission
    Properties:
      FunctionName: !Ref Service
      Action: lambda:InvokeFunction
      Principal: apigateway.amazonaws.com
      SourceArn: !Sub arn:${AWS::Partition}:execute-api:${AWS::Region}:${AWS::AccountId}:${HttpApi}/*

  # The REST API

  RestApi:
    Type: AWS::ApiGateway::RestApi
    Properties:
      Name: !Sub ${AWS::StackName}-rest
      EndpointConfiguration: { Types: [REGIONAL] }

  RestAuthorizer:
    Type: AWS::ApiGateway::Authorizer
    Properties:
      RestApiId: !Ref RestApi
      Name: keyward
      Type: REQUEST
      AuthorizerUri: !Sub arn:${AWS::Partition}:apigateway:${AWS::Region}:lambda:path/2015-03-31/functions/${AuthorizerArn}/invocations
      # Without a cache, it needs no IdentitySource.
      AuthorizerResultTtlInSeconds: 0

  RestAuthorizerPermission:
    Type: AWS::Lambda::Permission
    Properties:
      FunctionName: !Ref AuthorizerArn
      Action: lambda:InvokeFunction
      Principal: apigateway.amazonaws.com
      SourceArn: !Sub arn:${AWS::Partition}:execute-api:${AWS::Region}:${AWS::AccountId}:${RestApi}/authorizers/${RestAuthorizer}

  # Every Deny is a 403, so the body tells the client why.
  RestDenied:
    Type: AWS::ApiGateway::GatewayResponse
    Properties:
      RestApiId: !Ref RestApi
      ResponseType: ACCESS_DENIED
      ResponseTemplates:
        application/json: '{"code":"$context.authorizer.code","retry_after_seconds":"$context.authorizer.retry_after_seconds"}'

  RestResource:
    Type: AWS::ApiGateway::Resource
    Properties:
      RestApiId: !Ref RestApi
      ParentId: !GetAtt RestApi.RootResourceId
      PathPart: hello

  RestMethod:
    Type: AWS::ApiGateway::Method
    Properties:
      RestApiId: !Ref RestApi
      ResourceId: !Ref RestResource
      HttpMethod: GET
      AuthorizationType: CUSTOM
      AuthorizerId: !Ref RestAuthorizer
      Integration:
        Type: AWS_PROXY
        IntegrationHttpMethod: POST
        Uri: !Sub arn:${AWS::Partition}:apigateway:${AWS::Region}:lambda:path/2015-03-31/functions/${Service.Arn}/invocations

  # A deployment is a snapshot. Rename this resource whenever you change the REST API.
  RestDeployment:
    Type: AWS::ApiGateway::Deployment
    DependsOn: [RestMethod, RestDenied]
    Properties:
      RestApiId: !Ref RestApi

  RestStage:
    Type: AWS::ApiGateway::Stage
    Properties:
      RestApiId: !Ref RestApi
      DeploymentId: !Ref RestDeployment
      StageName: prod

  RestServicePermission:
    Type: AWS::Lambda::Permission
    Properties:
      FunctionName: !Ref Service
      Action: lambda:InvokeFunction
      Principal: apigateway.amazonaws.com
      SourceArn: !Sub arn:${AWS::Partition}:execute-api:${AWS::Region}:${AWS::AccountId}:${RestApi}/*

Outputs:
  HttpUrl:
    Value: !Sub https://${HttpApi}.execute-api.${AWS::Region}.${AWS::URLSuffix}/hello
  RestUrl:
    Value: !Sub https://${RestApi}.execute-api.${AWS::Region}.${AWS::URLSuffix}/${RestStage}/hello
