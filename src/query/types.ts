import type {
  DataTag,
  GetNextPageParamFunction,
  GetPreviousPageParamFunction,
  InfiniteData,
} from "@tanstack/query-core";

type Key = readonly unknown[];

interface PageOptions<PageParam, Page> {
  initialPageParam: PageParam;
  getNextPageParam: GetNextPageParamFunction<NoInfer<PageParam>, Page>;
  getPreviousPageParam?: GetPreviousPageParamFunction<NoInfer<PageParam>, Page>;
  maxPages?: number;
}

/** What `queryUtils` has for a method. */
export interface MethodUtils<Args extends unknown[], Result> {
  /** The key of the query with these arguments. */
  queryKey(...args: Args): DataTag<Key, Result>;
  /** A key that matches each query of this method whose arguments start with these. */
  queryKey(...args: Partial<Args>): Key;

  /** For `useQuery`, `prefetchQuery` and the like. */
  queryOptions(...args: Args): {
    queryKey: DataTag<Key, Result>;
    queryFn: (context: { signal: AbortSignal }) => Promise<Result>;
  };

  /** For `useInfiniteQuery`. `toArgs` returns the method's arguments for one page. */
  infiniteOptions<PageParam>(
    toArgs: (pageParam: NoInfer<PageParam>) => Args,
    options: PageOptions<PageParam, Result>,
  ): PageOptions<PageParam, Result> & {
    queryKey: DataTag<Key, InfiniteData<Result, PageParam>>;
    queryFn: (context: { signal: AbortSignal; pageParam: unknown }) => Promise<Result>;
  };

  /** For `useMutation`. Pass the method's arguments to `mutate` as an array. */
  mutationOptions(): {
    mutationKey: Key;
    mutationFn: (args: [] extends Args ? Args | void : Args) => Promise<Result>;
  };
}

/** What `queryUtils` has for its proxy and for each namespace, beside their members. */
export interface NamespaceUtils {
  /** A key that matches each query in here. */
  queryKey(): Key;
}

type MemberUtils<Member> = 0 extends 1 & Member
  ? Member
  : Member extends (...args: infer Args) => infer Result
    ? MethodUtils<Args, Awaited<Result>>
    : QueryUtils<Member>;

/** The mapped type keeps each member's declaration, so that an editor can go to the server's method. */
export type QueryUtils<T> = {
  readonly [Name in keyof T as Exclude<Name, symbol | `_${string}`>]-?: MemberUtils<NonNullable<T[Name]>>;
} & NamespaceUtils;
