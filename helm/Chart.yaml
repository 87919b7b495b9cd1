apiVersion: v2
name: signaling-proxy
description: A stateless white-label proxy for realtime media APIs
type: application
version: 0.2.0
appVersion: 0.2.0
