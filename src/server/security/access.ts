/** Who may call what. A node that has no tokens lets everyone call everything. */

export type Right = 'client' | 'admin' | 'peer';

/** What a call needs: nothing, a client's or an admin's token, or a token with that one right. */
export type Access = 'public' | 'any' | Right;

const SERVICES = new Map<string, Access>([
  ['quorate.v1.CoordinatorService', 'client'],
  ['grpc.health.v1.Health', 'public'],
  ['grpc.reflection.v1.ServerReflection', 'any'],
  ['grpc.reflection.v1alpha.ServerReflection', 'any'],
]);

/** For a gRPC method on the client port. A service that is not listed is for admins. */
export function clientPortAccess(methodPath: string): Access {
  return SERVICES.get(methodPath.split('/')[1] ?? '') ?? 'admin';
}
