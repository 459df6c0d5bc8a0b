# The R half of session.py. Its value is the list of functions that Python calls.

# Source the package's files into an environment that is nested as a namespace would be.
# A file with an error defines nothing, and is remembered so that its callers can name it.
load_package <- function(folder) {
  imports <- new.env(parent = .BaseNamespaceEnv)
  for (package in parseNamespaceFile(basename(folder), dirname(folder))$imports) {
    importIntoEnv(imports, getNamespaceExports(package), asNamespace(package),
                  getNamespaceExports(package))
  }
  functions <- new.env(parent = imports)
  broken <- character()
  for (file in list.files(file.path(folder, "R"), "[.]R$", full.names = TRUE)) {
    before <- ls(functions, all.names = TRUE)
    tryCatch(eval(parse(file, encoding = "UTF-8"), functions), error = function(error) {
      rm(list = setdiff(ls(functions, all.names = TRUE), before), envir = functions)
      broken <<- c(broken, paste0(basename(file), ": ", conditionMessage(error)))
    })
  }
  list(functions = functions, broken = broken)
}

find_function <- function(package, name) {
  parts <- strsplit(name, "::", fixed = TRUE)[[1]]
  if (length(parts) == 2) return(getExportedValue(parts[1], parts[2]))
  if (!exists(name, package$functions, inherits = FALSE)) {
    stop("the reference has no function ", name)
  }
  package$functions[[name]]
}

# Call a function by name. Errors, warnings and printing come back as values, and the state of
# R's random numbers is left as it was.
call_function <- function(package, name, arguments) {
  seed <- get0(".Random.seed", globalenv(), inherits = FALSE)
  on.exit({
    suppressWarnings(rm(".Random.seed", envir = globalenv()))
    if (!is.null(seed)) assign(".Random.seed", seed, globalenv())
  })
  # The call holds symbols, not values: nothing in an argument is evaluated or deparsed.
  symbols <- sprintf("argument%d", seq_along(arguments))
  frame <- list2env(stats::setNames(arguments, symbols), parent = package$functions)
  call <- as.call(c(quote(reference), stats::setNames(lapply(symbols, as.name), names(arguments))))
  outcome <- list(value = NULL, error = "", absent = "", warnings = character())
  tryCatch(
    withCallingHandlers(
      utils::capture.output({
        frame$reference <- find_function(package, name)
        outcome["value"] <- list(eval(call, frame))
      }),
      warning = function(warning) {
        outcome$warnings <<- union(outcome$warnings, conditionMessage(warning))
        tryInvokeRestart("muffleWarning")
      },
      message = function(message) tryInvokeRestart("muffleMessage")
    ),
    packageNotFoundError = function(error) outcome$absent <<- error$package,
    error = function(error) {
      outcome$error <<- paste(c(conditionMessage(error), package$broken),
                              collapse = "; could not load ")
    }
  )
  outcome
}

package_version_or_blank <- function(name) {
  if (nzchar(system.file(package = name))) as.character(utils::packageVersion(name)) else ""
}

list(load = load_package, call = call_function, version = package_version_or_blank)
