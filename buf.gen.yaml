version: v2
clean: true
plugins:
  - local: [node, node_modules/ts-proto/protoc-gen-ts_proto]
    out: src/protocol/generated
    strategy: all
    opt:
      - env=node
      - esModuleInterop=true
      - importSuffix=.js
      - oneof=unions-value
      - enumsAsLiterals=true
      - removeEnumPrefix=true
      - outputServices=grpc-js
      - outputJsonMethods=false
      - outputPartialMethods=false
      - useOptionals=messages
