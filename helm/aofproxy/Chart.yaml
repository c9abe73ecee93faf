apiVersion: v2
name: aofproxy
description: An unpersisted Redis or Valkey, made durable by the aofproxy sidecar
type: application
version: 0.1.0
appVersion: "0.1.0"
kubeVersion: ">=1.23.0-0"
keywords: [redis, valkey, persistence]
