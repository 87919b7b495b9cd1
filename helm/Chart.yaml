apiVersion: v2
name: signaling-proxy
description: A stateless white-label proxy for realtime media APIs
type: application
version: 0.3.0
appVersion: 0.3.0
