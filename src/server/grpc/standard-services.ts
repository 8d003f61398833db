/**
 * gRPC health and reflection. Their packages parse proto files, which would add a quarter of a
 * second to every start, so each is loaded by its first call.
 */
import { createRequire } from 'node:module';
import { dirname, join } from 'node:path';
import type * as Protobuf from '@bufbuild/protobuf';
import type * as WellKnown from '@bufbuild/protobuf/wkt';
import type { MethodDefinition, Server, UntypedHandleCall } from '@grpc/grpc-js';
import type * as ProtoLoader from '@grpc/proto-loader';
import type * as Reflection from '@grpc/reflection';
import type * as Health from 'grpc-health-check';
import { required } from '../../common/assert.js';

type Host = Pick<Server, 'addService'>;
type Kind = 'unary' | 'serverStream' | 'bidi';

interface Method {
  readonly definition: MethodDefinition<unknown, unknown>;
  readonly handle: (...parameters: unknown[]) => void;
}

const require = createRequire(import.meta.url);

const CLIENT_PROTOS = ['coordinator', 'admin', 'backup'].map((name) => `quorate/v1/${name}.proto`);
/** The empty name stands for the whole server. */
const CHECKED_SERVICES = ['', 'quorate.v1.CoordinatorService'];

/** Serves the methods at these paths with whatever `add` adds, which runs at the first call. */
function addOnDemand(server: Server, paths: Record<string, Kind>, add: (host: Host) => void): void {
  const methods = new Map<string, Method>();
  const recorder: Host = {
    addService(service, handlers) {
      for (const [name, definition] of Object.entries(service)) {
        const handler = handlers[name] ?? handlers[definition.originalName ?? name];
        methods.set(definition.path, { definition, handle: handler as Method['handle'] });
      }
    },
  };
  for (const [path, kind] of Object.entries(paths)) {
    const method = (): Method => {
      if (methods.size === 0) add(recorder);
      return required(methods.get(path), path);
    };
    const handle: UntypedHandleCall = (...parameters: unknown[]) => method().handle(...parameters);
    server.register(
      path,
      handle,
      (response) => method().definition.responseSerialize(response),
      (bytes) => method().definition.requestDeserialize(bytes),
      kind,
    );
  }
}

/** Returns the function that says whether the node serves. At first it does not. */
export function addHealth(server: Server): (serving: boolean) => void {
  let health: Health.HealthImplementation | undefined;
  let status: Health.ServingStatus = 'NOT_SERVING';
  const publish = (): void => {
    for (const service of CHECKED_SERVICES) health?.setStatus(service, status);
  };
  const paths = {
    '/grpc.health.v1.Health/Check': 'unary',
    '/grpc.health.v1.Health/List': 'unary',
    '/grpc.health.v1.Health/Watch': 'serverStream',
  } as const;
  addOnDemand(server, paths, (host) => {
    health = new (require('grpc-health-check') as typeof Health).HealthImplementation();
    health.addToServer(host);
    publish();
  });
  return (serving) => {
    if (serving === (status === 'SERVING')) return;
    status = serving ? 'SERVING' : 'NOT_SERVING';
    publish();
  };
}

/** proto-loader misnames the entries of maps, and tools that are written in Go refuse such a file. */
function repairMapEntries(descriptor: Buffer): Buffer {
  const { fromBinary, toBinary } = require('@bufbuild/protobuf') as typeof Protobuf;
  const { FileDescriptorProtoSchema } = require('@bufbuild/protobuf/wkt') as typeof WellKnown;
  const file = fromBinary(FileDescriptorProtoSchema, descriptor);
  for (const { field: fields, nestedType } of file.messageType) {
    for (const entry of nestedType) {
      if (!entry.options?.mapEntry || entry.name.endsWith('Entry')) continue;
      for (const field of fields) if (field.typeName === entry.name) field.typeName += 'Entry';
      entry.name += 'Entry';
    }
  }
  return Buffer.from(toBinary(FileDescriptorProtoSchema, file));
}

export function addReflection(server: Server): void {
  const paths = {
    '/grpc.reflection.v1.ServerReflection/ServerReflectionInfo': 'bidi',
    '/grpc.reflection.v1alpha.ServerReflection/ServerReflectionInfo': 'bidi',
  } as const;
  addOnDemand(server, paths, (host) => {
    const { loadSync } = require('@grpc/proto-loader') as typeof ProtoLoader;
    const { ReflectionService } = require('@grpc/reflection') as typeof Reflection;
    const { protoPath: healthProto } = require('grpc-health-check') as typeof Health;
    const protoFolder = join(dirname(require.resolve('quorate/package.json')), 'proto');
    const options = { includeDirs: [protoFolder], keepCase: true };
    const loaded = loadSync([...CLIENT_PROTOS, healthProto], options);
    // Any one message carries the descriptors of all the files.
    const message = loaded['quorate.v1.Request'] as ProtoLoader.MessageTypeDefinition<
      object,
      object
    >;
    const fileDescriptorProtos = message.fileDescriptorProtos.map(repairMapEntries);
    new ReflectionService({ message: { ...message, fileDescriptorProtos } }).addToServer(host);
  });
}
