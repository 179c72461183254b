export interface NatsServerOptions {
  port?: number;
  jetstream?: boolean | string;
  maxPayload?: number;
  routes?: number[];
  clusterPort?: number;
  config?: string;
}

export interface NatsServer {
  readonly port: number;
  readonly clusterPort: number;
  readonly url: string;
  log(this: void): string;
  kill(this: void): Promise<void>;
  restart(this: void): Promise<void>;
  stop(this: void): Promise<void>;
}

export function findNatsServer(): string;
export function runNatsServer(options?: NatsServerOptions): Promise<NatsServer>;
